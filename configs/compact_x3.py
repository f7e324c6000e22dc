"""A short recipe for a "photo" model at x3, from the trained model START. staged_x3.py makes the shipped one.

python train.py --config configs/compact_x3.py --workdir runs/x3 --config.init=START --config.data.folders=PHOTOS
"""

from ml_collections import ConfigDict

from udke_jax import recipes


def get_config() -> ConfigDict:
    return recipes.photo(scale=3, steps=(1500, 1200, 1000))
