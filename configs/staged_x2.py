"""The shipped compact_x2, from random weights. docs/training.md explains the recipe.

python train.py --config configs/staged_x2.py --workdir runs/x2 --config.data.folders=PHOTOS
"""

from ml_collections import ConfigDict

from udke_jax import recipes


def get_config() -> ConfigDict:
    return recipes.staged(scale=2, start_steps=4_912, steps=21_000)
