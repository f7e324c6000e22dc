"""The shipped compact_x4. START is the export of a run of staged_x2.py.

python train.py --config configs/staged_x4.py --workdir runs/x4 --config.init=START --config.data.folders=PHOTOS
"""

from ml_collections import ConfigDict

from udke_jax import recipes


def get_config() -> ConfigDict:
    return recipes.staged(scale=4, start_steps=3_000, steps=16_500)
