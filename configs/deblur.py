"""The deblurring model's image steps. `init` is the export of a run of deblur_estimator.py.

python train.py --config configs/deblur.py --workdir runs/deblur --config.data.folders=PHOTOS --config.init=FILE
"""

from ml_collections import ConfigDict

from udke_jax import recipes


def get_config() -> ConfigDict:
    return recipes.deblur()
