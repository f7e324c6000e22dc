"""The deblurring model's estimator, trained further on larger patches under kernels up to 55 pixels wide.

python train.py --config configs/deblur_wide.py --workdir runs/wide --config.data.folders=PHOTOS
"""

from ml_collections import ConfigDict

from udke_jax import recipes


def get_config() -> ConfigDict:
    config = recipes.deblur(estimator=True)
    config.init = "deblur"
    config.data.pages = 80
    config.camera.update(drawn_size=55, highlight_share=0.13)
    config.train.update(patch=192, steps=19_000, learning_rate=7e-4, cooldown=0.7)
    return config
