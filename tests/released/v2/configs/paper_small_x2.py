"""The recipe of the shipped `paper_small_x2`: the paper's model with a narrow Net_X and 4 stages, for a CPU.

python train.py --config configs/paper_small_x2.py --workdir runs/paper_small_x2 --config.data.folders=PHOTOS
"""

from functools import partial

from ml_collections import ConfigDict

from udke_jax import recipes


def get_config() -> ConfigDict:
    config = recipes.base_config()
    config.model.update(stages=4, widths=(16, 32, 64), units=1)
    config.data.update(candidates=2, shrink_share=0.5)
    config.camera.update(quantise=True, periodic_share=0.5, any_noise_share=0.15, max_noise=7.65)
    config.camera.families.resize = 0.0  # Net_K's ReLU rules out negative lobes.
    config.train.update(optimiser="soap", weight_decay=0.01, clip=0.5, warmup=30, halve_every=0)
    config.round_batch = True  # A batch of 4 is too small for 8 devices.
    twice = 2 * config.train.get_ref("batch")  # Worked out late, so it follows a batch set on the command line.
    add = partial(recipes.add_pretraining, gamma=10.0, early_weight=1.0)
    add(config, "a_one_stage", 800, 1, batch=twice, patch=64, learning_rate=4e-3, cooldown=0.2)
    add(config, "b_small_patches", 2400, 4, batch=twice, patch=56, learning_rate=3e-3, cooldown=0.4)
    # A larger patch makes Solve_K surer, and Net_K has to learn to trust it.
    add(config, "c_large_patches", 3000, 4, patch=112, learning_rate=1.2e-3, cooldown=0.9)
    # At the paper's gamma most of Net_X's gradient comes from the kernel's loss. This phase is for the image.
    config.train.update(steps=1600, batch=4, patch=112, learning_rate=1.2e-3, cooldown=0.9, gamma=1.5, early_weight=0.4)
    config.save_every = 1000
    return config
