"""The shipped compact_x3. START is the export of a run of staged_x2.py.

python train.py --config configs/staged_x3.py --workdir runs/x3 --config.init=START --config.data.folders=PHOTOS
"""

from ml_collections import ConfigDict

from udke_jax import recipes


def get_config() -> ConfigDict:
    return recipes.staged(scale=3, start_steps=2_000, steps=10_000)
