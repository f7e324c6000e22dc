"""The deblurring model's estimator of the kernel and the tone curve.

python train.py --config configs/deblur_estimator.py --workdir runs/estimator --config.data.folders=PHOTOS
"""

from ml_collections import ConfigDict

from udke_jax import recipes


def get_config() -> ConfigDict:
    return recipes.deblur(estimator=True)
