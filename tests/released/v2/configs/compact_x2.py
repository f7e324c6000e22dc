"""The recipe of the shipped x2 model. docs/model-cards.md has its START and its cost, and docs/results.md its scores.

python train.py --config configs/compact_x2.py --workdir runs/x2 --config.init=START --config.data.folders=PHOTOS
"""

from ml_collections import ConfigDict

from udke_jax import recipes


def get_config() -> ConfigDict:
    return recipes.photo(scale=2, steps=(2000, 2400, 1300))
