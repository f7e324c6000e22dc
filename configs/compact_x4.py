"""The recipe of the shipped `compact_x4`, from `compact_x2`. docs/training.md explains it.

python train.py --config configs/compact_x4.py --workdir runs/x4 --config.data.folders=PHOTOS
"""

from ml_collections import ConfigDict

from udke_jax import recipes


def get_config() -> ConfigDict:
    return recipes.compact(scale=4)
