"""Go on training any model, on your own photos or kernels. Name the model after the colon.

python train.py --config configs/finetune.py:compact_x2 --workdir runs/mine --config.data.folders=PHOTOS
"""

import dataclasses

from ml_collections import ConfigDict

from udke_jax.model import store
from udke_jax.training import recipes
from udke_jax.training.config import base_config


def get_config(model: str = "compact_x2") -> ConfigDict:
    start = store.read(model).config
    config = recipes.compact(start.scale) if start.variant == "compact" else base_config()
    config.init = model
    config.model.update({name: value for name, value in dataclasses.asdict(start).items() if name in config.model})
    config.train.update(steps=2000, learning_rate=config.train.learning_rate / 4, warmup=50, cooldown=0.7)
    config.save_every = 500
    return config
