"""The recipe of the shipped x2 model. docs/model-cards.md has its training time, and docs/results.md its scores.

python train.py --config configs/compact_x2.py --workdir runs/compact_x2 --config.data.folders=PHOTOS
"""

from ml_collections import ConfigDict

from udke_jax.training import recipes
from udke_jax.training.config import add_pretraining


def get_config() -> ConfigDict:
    config = recipes.compact(scale=2)
    image = {"learn": "image", "batch": 6, "window": 0, "learning_rate": 2e-3, "cooldown": 0.0}
    add_pretraining(
        config, "a_first_kernel", 3500, 1, learn="first_kernel", batch=24, patch=208, learning_rate=3e-3, cooldown=0.85
    )
    add_pretraining(config, "b_one_stage", 2500, 1, patch=72, **image)
    add_pretraining(config, "c_image", 2900, 2, patch=80, **image)
    add_pretraining(config, "d_kernel", 1200, 2, learn="kernel", batch=6, learning_rate=1.5e-3, cooldown=0.85)
    add_pretraining(config, "e_all", 3000, 2, clip=0.3, learning_rate=1.5e-3, cooldown=0.85)
    add_pretraining(config, "f_kernel", 3000, 2, learn="kernel", learning_rate=1.2e-3, cooldown=0.6)
    add_pretraining(
        config, "g_image", 24_000, 2, learn="image", patch=80, window=0, learning_rate=1.6e-3, cooldown=0.85
    )
    add_pretraining(config, "h_all", 1400, 2, learning_rate=4e-4, cooldown=1.0)
    add_pretraining(config, "i_image", 14_000, 2, learn="image", patch=80, window=0, learning_rate=9e-4)
    add_pretraining(config, "j_kernel", 3000, 2, learn="kernel", learning_rate=1e-3, cooldown=0.7)
    add_pretraining(config, "k_all", 1400, 2, learning_rate=3e-4, cooldown=1.0)
    add_pretraining(config, "l_image", 4500, 2, learn="image", patch=80, window=0, learning_rate=4e-4)
    config.train.update(steps=1400, learning_rate=3e-4, cooldown=1.0)
    return config
