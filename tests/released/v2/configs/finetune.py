"""Go on training any model, on your own photos or kernels. Name the model after the colon.

python train.py --config configs/finetune.py:compact_x2 --workdir runs/mine --config.data.folders=PHOTOS
"""

from ml_collections import ConfigDict

from udke_jax import recipes


def get_config(model: str = "compact_x2") -> ConfigDict:
    return recipes.finetune(model)
