"""The recipe of the shipped `paper_small_x3`: the paper's model with a narrow Net_X and 4 stages, for a CPU.

python train.py --config configs/paper_small_x3.py --workdir runs/paper_small_x3 --config.data.folders=PHOTOS
"""

from ml_collections import ConfigDict

from udke_jax import recipes


def get_config() -> ConfigDict:
    return recipes.paper_small(scale=3)
