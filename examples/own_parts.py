"""A model with a prior of one's own, a loss and a noise model, for the trainer. Any of the three may be left out.

udke train --config smoke --workdir runs/parts --parts examples/own_parts.py
udke upscale photo.jpg -o big.png --model runs/parts --parts examples/own_parts.py
"""

import jax
import jax.numpy as jnp
from flax import nnx

import udke_jax as udke

PHOTONS = 1000  # At white.


class Denoiser(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.first = nnx.Conv(3, 16, (3, 3), rngs=rngs)
        self.norm = nnx.BatchNorm(16, momentum=0.9, rngs=rngs)
        self.last = nnx.Conv(16, 3, (3, 3), kernel_init=nnx.initializers.normal(0.0002), rngs=rngs)

    def __call__(self, image: jax.Array, beta: jax.Array) -> jax.Array:
        return image + self.last(nnx.gelu(self.norm(self.first(image))))


rngs = nnx.Rngs(0)
model = udke.PaperModel(udke.ModelConfig(kernel_size=7, stages=2, kernel_width=4), rngs, net_x=Denoiser(rngs))


def simulate(key: jax.Array, sharp: jax.Array) -> udke.Example:
    """Photon noise under a random blur."""
    kernel_key, noise_key = jax.random.split(key)
    blur = udke.Blur(udke.sample_kernels(kernel_key, len(sharp), scale=2, size=7), scale=2)
    y = jax.random.poisson(noise_key, PHOTONS * blur(sharp).clip(0)) / PHOTONS
    return udke.Example(sharp, y, blur, noise=255 * jnp.sqrt(y.mean((1, 2, 3)) / PHOTONS))


def loss(model: udke.Model, batch: udke.Example) -> tuple[jax.Array, dict[str, jax.Array]]:
    images, kernels = model(batch.y, batch.noise)
    kernel_error = jnp.abs(kernels - batch.kernel).mean()
    return jnp.abs(images[-1] - batch.x).mean() + 10 * kernel_error, {"kernel_error": kernel_error}
