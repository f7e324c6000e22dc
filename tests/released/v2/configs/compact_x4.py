"""The shipped x4 model's first three phases. compact_x4_finish.py follows, and docs/model-cards.md has START.

python train.py --config configs/compact_x4.py --workdir runs/x4 --config.init=START --config.data.folders=PHOTOS
"""

from ml_collections import ConfigDict

from udke_jax import recipes


def get_config() -> ConfigDict:
    return recipes.photo(scale=4, steps=(1800, 1700, 1100))
