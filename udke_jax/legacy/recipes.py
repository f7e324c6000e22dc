"""Recipes that config files of earlier releases import, and that no shipped config uses."""

from ml_collections import ConfigDict

from udke_jax.training.config import add_pretraining
from udke_jax.training.recipes import compact


def compact_from_x2(scale: int) -> ConfigDict:
    """A compact model that starts from the shipped x2. It remains for config files that import it."""
    config = compact(scale)
    config.init = "compact_x2"
    add_pretraining(config, "a_first_kernel", 400, 2, learn="first_kernel", batch=24, learning_rate=2e-3)
    add_pretraining(config, "b_image", 6000, 2, learn="image", patch=40 * scale, window=0, learning_rate=1.2e-3)
    add_pretraining(config, "c_kernel", 1400, 2, learn="kernel", learning_rate=1.2e-3, cooldown=0.6)
    add_pretraining(config, "d_all", 900, 2, learning_rate=4e-4, cooldown=1.0)
    add_pretraining(config, "e_image", 4800, 2, learn="image", patch=40 * scale, window=0, learning_rate=9e-4)
    add_pretraining(config, "f_kernel", 1300, 2, learn="kernel", learning_rate=9e-4, cooldown=0.7)
    add_pretraining(config, "g_all", 900, 2, learning_rate=3e-4, cooldown=1.0)
    config.train.update(steps=900, learning_rate=3e-4, cooldown=1.0)
    return config
