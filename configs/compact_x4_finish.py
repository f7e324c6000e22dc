"""Two more phases at x4, for buildings and hard-sharpening cameras. START is compact_x4.py's result.

python train.py --config configs/compact_x4_finish.py --workdir RUN --config.init=START --config.data.folders=PHOTOS
"""

from ml_collections import ConfigDict

from udke_jax import recipes


def get_config() -> ConfigDict:
    config = recipes.photo(scale=4, steps=(3200, 0, 1300))
    del config.pretrain["b_image"]
    config.seed = 1
    config.data.facades = 80
    config.camera.update(finish_share=0.45, oversharpened_share=0.55)
    config.pretrain.a_first_kernel.learning_rate = 1e-3
    config.train.learning_rate = 4e-4
    return config
