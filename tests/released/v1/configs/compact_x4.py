"""The recipe of the shipped x4 model, which starts from the shipped x2 one. See docs/model-cards.md.

python train.py --config configs/compact_x4.py --workdir runs/compact_x4 --config.data.folders=PHOTOS
"""

from ml_collections import ConfigDict

from udke_jax.training import recipes


def get_config() -> ConfigDict:
    return recipes.compact_from_x2(scale=4)
