"""What a config file imports. It needs the `train` extra."""

from udke_jax.legacy.recipes import compact_from_x2
from udke_jax.training.config import add_pretraining, base_config
from udke_jax.training.recipes import compact, deblur, finetune, paper, paper_small, photo, staged

__all__ = [
    "add_pretraining",
    "base_config",
    "compact",
    "compact_from_x2",
    "deblur",
    "finetune",
    "paper",
    "paper_small",
    "photo",
    "staged",
]
