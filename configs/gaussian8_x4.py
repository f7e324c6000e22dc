"""`compact_x4`, trained further on the degradation of the field's standard test, Gaussian8.

python train.py --config configs/gaussian8_x4.py --workdir runs/gaussian8_x4 --config.data.folders=PHOTOS
"""

from ml_collections import ConfigDict

from udke_jax import recipes


def get_config() -> ConfigDict:
    return recipes.gaussian8(scale=4)
