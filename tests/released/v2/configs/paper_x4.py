"""The paper's x4 model and recipe. It needs an accelerator, and has not been trained to the end by us.

python train.py --config configs/paper_x4.py --workdir runs/paper_x4 \
    --config.data.folders=FLICKR2K --config.camera.pools=KERNELS
"""

from ml_collections import ConfigDict

from udke_jax import recipes


def get_config() -> ConfigDict:
    config = recipes.paper(scale=4)
    config.train.remat = True  # To fit one device of 16 GB.
    config.pretrain.one_stage.remat = False
    return config
