"""Models small enough to train in a test."""

from udke_jax import load_config
from udke_jax.model.config import ModelConfig

PAPER = ModelConfig("paper", 2, 7, 2, (4, 8), 1, 4, 8, parametrisation="plain")
SCALED = ModelConfig("paper", 2, 7, 2, (4, 8), 1, 4, 8, parametrisation="scaled")
COMPACT = ModelConfig("compact", 2, 7, 2, (8, 8), 1, 8, 8, parametrisation="plain")
PHOTO = ModelConfig("compact", 2, 7, 2, (8, 8), 1, 8, 8, parametrisation="photo")
STAGED = ModelConfig("compact", 2, 7, 2, (8,), 1, 8, 8, parametrisation="staged")
SHORT = ("--config.train.steps=12", "--config.save_every=4", "--config.log_every=2", "--config.train.batch=4")


def smoke(*overrides):
    return load_config("smoke", [*SHORT, *overrides])
