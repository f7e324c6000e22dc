"""The recipes that the files in configs/ vary. It needs the `train` extra."""

import dataclasses
from functools import partial

from ml_collections import ConfigDict

from udke_jax.kernels.sample import default_size
from udke_jax.model import store
from udke_jax.model.config import ModelConfig
from udke_jax.storage import paths
from udke_jax.training.config import add_pretraining, base_config
from udke_jax.training.workdir import read_record

__all__ = [
    "add_pretraining",
    "base_config",
    "compact",
    "deblur",
    "deblur_judge",
    "finetune",
    "gaussian8",
    "paper",
    "paper_small",
    "staged",
]


def paper(scale: int) -> ConfigDict:
    """The paper's model and recipe at full size, on DIV2K."""
    config = base_config()
    config.model.scale = scale
    config.data.tfds = "div2k"
    # The paper gives no length for its 1-stage start.
    add_pretraining(config, "one_stage", steps=20_000, stages=1)
    return config


def paper_small(scale: int) -> ConfigDict:
    """The paper's model with a narrow Net_X and 4 stages, for a CPU. x3 and x4 start from the shipped x2."""
    config = base_config()
    config.model.update(scale=scale, stages=4, widths=(16, 32, 64), units=1)
    config.data.update(candidates=2, shrink_share=0.5)
    config.camera.update(quantise=True, periodic_share=0.5, any_noise_share=0.15, max_noise=7.65)
    config.camera.families.resize = 0.0  # Net_K's ReLU rules out negative lobes.
    config.train.update(optimiser="soap", weight_decay=0.01, clip=0.5, warmup=30, halve_every=0)
    # At the paper's gamma most of Net_X's gradient comes from the kernel's loss.
    config.train.update(gamma=1.5, early_weight=0.4, learning_rate=1.2e-3, cooldown=0.9)
    config.train.update(steps=5600, batch=4, patch=48 * scale)
    config.round_batch = True  # A batch of 4 is too small for 8 devices.
    config.save_every = 500
    if scale == 2:
        _paper_small_from_scratch(config)
        return config
    config.init = "paper_small_x2"
    config.camera.drawn_size = default_size(scale)  # The paper keeps a support of 11, which cuts such blurs off.
    if scale == 4:  # Its wide kernels have small taps, whose loss needs more weight at the end.
        add_pretraining(config, "image", 4600, 4, patch=160, gamma=1.5, learning_rate=1.2e-3)
        config.train.update(steps=900, patch=208, gamma=10.0, learning_rate=6e-4)
    return config


def _paper_small_from_scratch(config: ConfigDict) -> None:
    """The patches grow, since a larger one makes Solve_K surer and Net_K has to learn to trust it."""
    twice = 2 * config.train.get_ref("batch")  # Worked out late, so it follows a batch set on the command line.
    add = partial(add_pretraining, config, gamma=10.0, early_weight=1.0)
    add("a_one_stage", 800, 1, batch=twice, patch=64, learning_rate=4e-3, cooldown=0.2)
    add("b_small_patches", 2400, 4, batch=twice, patch=56, learning_rate=3e-3, cooldown=0.4)
    add("c_large_patches", 3000, 4, patch=112, learning_rate=1.2e-3, cooldown=0.9)
    for name, steps in (("d_image", 1600), ("e_image", 6000)):
        add_pretraining(config, name, steps, 4, patch=112, learning_rate=1.2e-3)
    config.train.update(steps=2400, patch=176, learning_rate=6e-4)


def compact(scale: int) -> ConfigDict:
    """The recipe of the shipped `compact_x2`, and of `compact_x3` and `compact_x4`, which start from it."""
    start_steps, steps = {2: (4_912, 21_000), 3: (2_000, 10_000)}.get(scale, (3_000, 16_500))
    config = staged(scale, start_steps, steps)
    config.init = "" if scale == 2 else "compact_x2"
    return config


def staged(scale: int, start_steps: int, steps: int) -> ConfigDict:
    """The compact model from random weights. K0 and the image steps learn for `start_steps`, and then all parts."""
    config = base_config()
    config.model.update(variant="compact", parametrisation="staged", scale=scale, kernel_size=default_size(scale))
    config.model.update(stages=2, widths=(48,), units=3, kernel_width=192, hyper_width=16)
    config.data.update(candidates=2, screens=90, facades=30, synthetic=30, shrink_share=0.4, validation=20)
    camera = config.camera
    camera.update(simulation="photos", wrap=False, quantise=True, jpeg_share=0.26, grey_share=0.06)
    camera.update(finish_share=0.4, oversharpened_share=0.25, estimate_share=0.6, soft_colour_share=0.35)
    camera.update(soft_scene_share=0.12, highlight_share=0.07, grain_share=0.14, resized_clean_share=0.85)
    camera.update(measured_share=0.85, pattern_share=0.1)
    camera.update(noise_levels=(0.0,) * 4 + (2.55,) * 3 + (7.65,) * 2, any_noise_share=0.15)
    camera.families.update(gaussian=0.22, mixture=0.4, defocus=0.1, shake=0.13, resize=0.34)
    # The LR side with its margins is a quick size for the FFT.
    config.train.update(patch={2: 90, 3: 74}.get(scale, 66) * scale, window=48 * scale, known_share=0.2)
    config.train.update(loss="psnr", gamma=0.005, early_weight=0.15, optimiser="soap", clip=0.15)
    config.train.update(steps=steps, batch=8, learning_rate=8e-4, weight_decay=0.04, warmup=100, halve_every=0)
    config.train.cooldown = 0.4 if scale == 2 else 0.7  # From a trained x2, a level rate soon stops paying.
    if start_steps:
        add_pretraining(
            config, "start", start_steps, 2, learn="image_and_first_kernel", window=36 * scale, cooldown=0.0
        )
    config.save_every = 1000
    return config


def gaussian8(scale: int) -> ConfigDict:
    """The shipped compact model, trained further on the degradation of the field's standard test alone."""
    config = staged(scale, start_steps=0, steps={2: 9_000}.get(scale, 10_000))
    config.init = f"compact_x{scale}"
    config.data.update(screens=20, facades=30, synthetic=40)
    config.camera = base_config().camera
    config.camera.update(simulation="gaussian8", wrap=False, quantise=True, grey_share=0.04, noise_levels=(0.0,))
    config.train.update(learning_rate=1e-3, cooldown=0.8, known_share=0.05, early_weight=0.05)
    config.save_every = 2000
    return config


def deblur(estimator: bool = False) -> ConfigDict:
    """The model behind `deblur`. One run trains its `estimator`, and a second the image steps."""
    config = base_config()
    config.model.update(variant="deblur", parametrisation="camera", scale=1, kernel_size=151, stages=4)
    config.model.update(widths=(48, 64), units=1, kernel_width=48, hyper_width=16)
    config.data.update(candidates=3, shrink_share=0.6, synthetic=20, screens=20, pages=44, facades=12, validation=2)
    camera = config.camera
    camera.update(simulation="wide_blur", quantise=True, jpeg_share=0.2, grey_share=0.15, finish_share=0.62)
    camera.update(soft_scene_share=0.15, highlight_share=0.1, drawn_size=27, grain_share=0.2)
    camera.update(noise_levels=(0.0, 0.7, 1.3, 2.55), any_noise_share=0.35, max_noise=12.0)
    camera.families.update(shake=0.74, defocus=0.09, gaussian=0.09, resize=0.08, mixture=0.0)
    config.train.update(optimiser="soap", weight_decay=0.03, warmup=100, halve_every=0, batch=2, gamma=1.0)
    config.round_batch = True
    config.save_every = 1000
    if estimator:
        config.train.update(learn="first_kernel", clip=20.0, steps=6_500, patch=128, learning_rate=1e-3, cooldown=0.5)
    else:
        camera.update(drawn_size=47, grain_share=0.3, soft_scene_share=0.2)
        config.train.update(learn="image", clip=5.0, steps=12_000, patch=160, learning_rate=1e-3, cooldown=0.6)
        config.train.update(known_share=0.35, early_weight=0.1)
    return config


def deblur_judge() -> ConfigDict:
    """The deblurring model's check of its results, which learns last, on the trained image steps of `init`."""
    config = deblur()
    config.init = "deblur"
    config.camera.update(grain_share=0.15, soft_scene_share=0.15)
    config.camera.families.update(shake=0.72, defocus=0.06, gaussian=0.06, resize=0.16)
    config.train.update(learn="judge", steps=5500, learning_rate=8e-4, cooldown=0.8, clip=2.0, known_share=0.2)
    config.save_every = 2500
    return config


def finetune(model: str) -> ConfigDict:
    """A short run from this shipped name, exported file or workdir, with the last phase of that model's own recipe.

    A workdir gives the recipe that it holds, and a file that of the shipped models of its kind.
    """
    start = store.read(model).config
    config = _recipe_of(model, start)
    config.update(init=model, init_step=0, max_minutes=0.0, save_every=500)
    config.pretrain = ConfigDict()
    config.data.update(folders="", tfds="", pairs="", pair_share=0.5, range="", cache="")
    config.model.update({name: value for name, value in dataclasses.asdict(start).items() if name in config.model})
    config.train.update(steps=2000, learning_rate=config.train.learning_rate / 4, warmup=50, cooldown=0.7)
    return config


def _recipe_of(model: str, start: ModelConfig) -> ConfigDict:
    record = None if model in store.shipped_names() else read_record(paths.parse(model))
    if record:
        return record.config
    if start.variant == "compact":
        return compact(start.scale)
    if start.variant == "deblur":
        return deblur()
    small = paper_small(start.scale)
    return small if (start.variant, start.widths) == ("paper", small.model.widths) else base_config()
