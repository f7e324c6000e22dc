"""The recipe of the shipped x3 model. docs/model-cards.md has its START and its cost, and docs/results.md its scores.

python train.py --config configs/compact_x3.py --workdir runs/x3 --config.init=START --config.data.folders=PHOTOS
"""

from ml_collections import ConfigDict

from udke_jax import recipes


def get_config() -> ConfigDict:
    return recipes.photo(scale=3, steps=(1500, 1200, 1000))
