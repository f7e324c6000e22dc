"""A tiny model on generated pictures, to check an installation in about a minute. It ends above bicubic.

python train.py --config configs/smoke.py --workdir runs/smoke
"""

from ml_collections import ConfigDict

from udke_jax import recipes


def get_config() -> ConfigDict:
    config = recipes.base_config()
    config.model.update(kernel_size=7, stages=2, widths=(8, 16), units=1, kernel_width=4, hyper_width=8)
    config.data.update(synthetic=16, validation=2)
    config.train.update(steps=100, batch=8, patch=32, learning_rate=3e-3, warmup=10, cooldown=0.3)
    config.update(log_every=10, save_every=50)
    return config
