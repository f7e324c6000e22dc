"""The recipe of the shipped `compact_x2`, from random weights. docs/training.md explains it.

python train.py --config configs/compact_x2.py --workdir runs/x2 --config.data.folders=PHOTOS
"""

from ml_collections import ConfigDict

from udke_jax import recipes


def get_config() -> ConfigDict:
    return recipes.compact(scale=2)
