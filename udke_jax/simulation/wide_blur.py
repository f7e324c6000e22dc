"""Training examples for deblurring: shake and defocus, by default up to a ninth as wide as a periodic scene."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from udke_jax.degradation.blur import degrade
from udke_jax.degradation.periodic import periodic_part
from udke_jax.kernels.sample import Draws, sample_wide_kernel
from udke_jax.simulation import jpeg
from udke_jax.simulation.example import Example, draw_noise, from_pool, is_grey
from udke_jax.simulation.photos import with_highlights

if TYPE_CHECKING:
    from jaxtyping import Array, Float
    from ml_collections import ConfigDict

CENTRE_GRID = False


def simulate(
    key: Array, x: Float[Array, "height width 3"], pool: Float[Array, "kernels k k"], camera: ConfigDict, scale: int
) -> Example:
    kernel_key, noise_key, key = jax.random.split(key, 3)
    draw = Draws(key, 112)
    size = pool.shape[-1] if len(pool) else min(pool.shape[-1], camera.drawn_size or min(x.shape[:2]) // 9 | 1)
    kernel = from_pool(draw, sample_wide_kernel(kernel_key, size, camera.families), pool, camera)
    grey = (draw.uniform() < camera.grey_share) | is_grey(x)
    x = periodic_part(jnp.where(grey, x[..., 1:2], x))
    softness = (draw.uniform() < camera.soft_scene_share) * draw.uniform(0.3, 0.8)
    line = jax.nn.softmax(-0.5 * (np.arange(-2, 3) / (softness + 0.01)) ** 2)
    contrast = draw.uniform(0.3, 2).clip(0, 1)
    x = contrast * degrade(x, jnp.outer(line, line), 1).clip(0, 1) + (1 - contrast) * draw.uniform() ** 3
    x = with_highlights(draw, x, grey, jnp.float32(camera.highlight_share))
    linear = draw.uniform() < camera.finish_share  # A camera blurs light, and not grey levels.
    y = degrade(jnp.where(linear, x * x, x), kernel, scale)
    y = jnp.where(linear, jnp.sqrt(jnp.maximum(y, 0)), y)
    noise, white = draw_noise(draw, camera), jax.random.normal(noise_key, y.shape)
    y = (y + noise / 255 * jnp.where(grey, white[..., :1], white)).clip(0, 1)
    compressed, strength = draw.uniform() < camera.jpeg_share, 0.04 * 12 ** draw.uniform()
    if camera.jpeg_share:
        y = jnp.where(compressed, jpeg.compress(y, strength, draw.uniform() < 0.75), y).clip(0, 1)
    told = noise * jnp.exp(0.15 * draw.normal()) * jnp.where(compressed, draw.uniform(), 1)
    y = jnp.round(255 * y) / 255 if camera.quantise else y
    return Example(jnp.minimum(x, 1), y, kernel, kernel, told, compressed * strength)
