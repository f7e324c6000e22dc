"""The field's standard degradation (Gu et al. 2019): a round Gaussian, then MATLAB's bicubic shrinking."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from udke_jax.degradation.blur import degrade
from udke_jax.degradation.xla import HIGHEST
from udke_jax.kernels import centre_grid, ops
from udke_jax.kernels.sample import Draws
from udke_jax.operators.blur import Blur
from udke_jax.resampling import cubic
from udke_jax.simulation.example import Example, draw_noise, is_grey, margin, non_negative, trimmed

_NARROWEST = 0.2  # HR pixels. As in published training, widths are drawn evenly from this to the scale.
_PLACES = centre_grid.positions(21)  # Of the Gaussian's taps.


def simulate(
    key: Array, x: Float[Array, "height width 3"], pool: Float[Array, "kernels k k"], camera: ConfigDict, scale: int
) -> Example:
    noise_key, key = jax.random.split(key)
    draw = Draws(key, 5)
    size = pool.shape[-1]
    gaussian = jax.nn.softmax(-0.5 * (_PLACES / draw.uniform(_NARROWEST, scale)) ** 2)
    places = centre_grid.positions(centre_grid.centred_size(len(_PLACES) + 4 * scale, scale))
    line = jnp.matmul(cubic((places[:, None] - _PLACES) / scale) / scale, gaussian, precision=HIGHEST)
    taps = jnp.outer(line, line)
    kernel = centre_grid.resample_taps(taps, places, centre_grid.positions(size + 2 * scale))

    grey = (draw.uniform() < camera.grey_share) | is_grey(x)
    x = jnp.where(grey, x[..., 1:2], x)
    trim = margin(camera, size, scale)
    y = trimmed(degrade(x, centre_grid.as_corner_kernel(taps, scale), scale), trim)
    noise = draw_noise(draw, camera)
    white = jax.random.normal(noise_key, y.shape)
    y += noise / 255 * jnp.where(grey, white[..., :1], white)
    y = jnp.round(255 * y.clip(0, 1)) / 255 if camera.quantise else y
    target = non_negative(ops.resized(kernel, size))
    operator = Blur(kernel / kernel.sum(), scale)
    return Example(trimmed(x, trim * scale), y, operator, noise, np.float32(0), target, offset=(scale - 1) / 2)
