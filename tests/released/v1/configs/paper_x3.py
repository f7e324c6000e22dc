"""The paper's x3 model and recipe. It needs an accelerator, and has not been trained to the end by us.

python train.py --config configs/paper_x3.py --workdir runs/paper_x3 \
    --config.data.folders=FLICKR2K --config.camera.pools=KERNELS
"""

from ml_collections import ConfigDict

from udke_jax.training import recipes


def get_config() -> ConfigDict:
    return recipes.paper(scale=3)
