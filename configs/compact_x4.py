"""A short recipe for a "photo" model at x4, from the trained model START. staged_x4.py makes the shipped one.

python train.py --config configs/compact_x4.py --workdir runs/x4 --config.init=START --config.data.folders=PHOTOS
"""

from ml_collections import ConfigDict

from udke_jax import recipes


def get_config() -> ConfigDict:
    return recipes.photo(scale=4, steps=(1800, 1700, 1100))
