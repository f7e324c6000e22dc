"""The paper's x2 model and recipe. It needs an accelerator, and has not been trained to the end by us.

python train.py --config configs/paper_x2.py --workdir runs/paper_x2 \
    --config.data.folders=FLICKR2K --config.camera.pools=KERNELS
"""

from ml_collections import ConfigDict

from udke_jax import recipes


def get_config() -> ConfigDict:
    config = recipes.paper(scale=2)
    config.train.remat = True  # To fit one device of 16 GB.
    config.pretrain.one_stage.remat = False
    return config
