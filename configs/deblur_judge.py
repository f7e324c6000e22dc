"""The deblurring model's judge. `init` is the export of a run of deblur.py, or by default the shipped model.

python train.py --config configs/deblur_judge.py --workdir runs/judge --config.data.folders=PHOTOS
"""

from ml_collections import ConfigDict

from udke_jax import recipes


def get_config() -> ConfigDict:
    return recipes.deblur_judge()
