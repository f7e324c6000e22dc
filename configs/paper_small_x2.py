"""The recipe of the shipped `paper_small_x2`: the paper's model with a narrow Net_X and 4 stages, for a CPU.

python train.py --config configs/paper_small_x2.py --workdir runs/paper_small_x2 --config.data.folders=PHOTOS
"""

from ml_collections import ConfigDict

from udke_jax import recipes


def get_config() -> ConfigDict:
    config = recipes.base_config()
    config.model.update(stages=4, widths=(16, 32, 64), units=1)
    config.data.update(candidates=2, shrink_share=0.5)
    config.camera.update(quantise=True, periodic_share=0.5, any_noise_share=0.15, max_noise=7.65)
    config.camera.families.resize = 0.0  # Net_K's ReLU rules out negative lobes.
    config.train.update(optimiser="soap", weight_decay=0.01, clip=0.5, warmup=30, halve_every=0)
    recipes.add_pretraining(config, "one_stage", 800, 1, batch=8, patch=64, learning_rate=4e-3, cooldown=0.2)
    recipes.add_pretraining(config, "small_patches", 2400, 4, batch=8, patch=56, learning_rate=3e-3, cooldown=0.4)
    # A larger patch makes Solve_K surer, and Net_K has to learn to trust it.
    config.train.update(steps=3000, batch=4, patch=112, learning_rate=1.2e-3, cooldown=0.9)
    config.save_every = 1000
    return config
