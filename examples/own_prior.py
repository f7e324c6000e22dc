"""A researcher's own Net_X, and the config that trains it, in one file.

udke train --config examples/own_prior.py --workdir runs/own
udke export runs/own -o own.safetensors --parts examples/own_prior.py
udke evaluate --model own.safetensors --data PHOTOS --parts examples/own_prior.py
udke upscale photo.jpg -o big.png --model own.safetensors --parts examples/own_prior.py
"""

import jax
from flax import nnx
from ml_collections import ConfigDict

import udke_jax as udke
from udke_jax import recipes


class ThreeLayers(nnx.Module):
    """From the image's detail and beta, four channels, to a correction of its three."""

    def __init__(self, width: int, rngs: nnx.Rngs) -> None:
        self.first = nnx.Conv(4, width, (3, 3), rngs=rngs)
        self.second = nnx.Conv(width, width, (3, 3), rngs=rngs)
        self.last = nnx.Conv(width, 3, (3, 3), kernel_init=nnx.initializers.normal(0.002), rngs=rngs)

    def __call__(self, v: jax.Array) -> jax.Array:
        return self.last(nnx.gelu(self.second(nnx.gelu(self.first(v)))))


class Shallow(udke.PaperModel, variant="shallow"):
    inline_stages = 8  # On a CPU, the gradient of `nnx.Conv` is many times slower inside a loop over the stages.

    def make_net_x(self, rngs: nnx.Rngs) -> nnx.Module:
        return ThreeLayers(self.config.widths[0], rngs)


def get_config() -> ConfigDict:
    config = recipes.base_config()
    config.model.update(variant="shallow", stages=2, widths=(16,))
    config.data.update(synthetic=16, validation=2)  # Add your photos with --config.data.folders=PHOTOS.
    config.train.update(steps=300, batch=8, patch=32, learning_rate=2e-3, warmup=10, cooldown=0.5)
    return config
