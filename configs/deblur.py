"""The recipe of the shipped `deblur`, from random weights. docs/deblurring.md explains it.

python train.py --config configs/deblur.py --workdir runs/deblur --config.data.folders=PHOTOS
"""

from ml_collections import ConfigDict

from udke_jax import recipes


def get_config() -> ConfigDict:
    return recipes.deblur()
