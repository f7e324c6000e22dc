"""A short recipe for a "photo" model at x2, from the trained model START. staged_x2.py makes the shipped one.

python train.py --config configs/compact_x2.py --workdir runs/x2 --config.init=START --config.data.folders=PHOTOS
"""

from ml_collections import ConfigDict

from udke_jax import recipes


def get_config() -> ConfigDict:
    return recipes.photo(scale=2, steps=(2000, 2400, 1300))
