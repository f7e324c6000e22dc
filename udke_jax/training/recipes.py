"""The recipes that the files in configs/ vary."""

from ml_collections import ConfigDict

from udke_jax.data.sampler import default_size
from udke_jax.training.config import add_pretraining, base_config


def paper(scale: int) -> ConfigDict:
    config = base_config()
    config.model.scale = scale
    config.data.tfds = "div2k"
    # The paper gives no length for its 1-stage start.
    add_pretraining(config, "one_stage", steps=20_000, stages=1)
    return config


def compact(scale: int) -> ConfigDict:
    config = base_config()
    config.model.update(
        variant="compact",
        scale=scale,
        kernel_size=default_size(scale),
        stages=2,
        widths=(64, 96),
        units=1,
        kernel_width=192,
        hyper_width=16,
    )
    config.data.update(candidates=2, synthetic=24)
    config.camera.update(
        wrap=False,
        quantise=True,
        noise_levels=(0.0, 0.0, 2.55, 2.55, 7.65),
        any_noise_share=0.25,
        jpeg_share=0.12,
        grey_share=0.06,
    )
    config.train.update(
        loss="l2",
        gamma=0.03,
        optimiser="muon",
        learning_rate=2.5e-3,
        weight_decay=0.02,
        warmup=50,
        halve_every=0,
        cooldown=0.7,
        clip=0.3,
    )
    return config
