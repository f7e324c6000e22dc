"""Training examples for deblurring: shake and defocus, by default up to a ninth as wide as a periodic scene."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from optax.projections import projection_simplex

from udke_jax.degradation import fourier
from udke_jax.degradation.blur import degrade
from udke_jax.degradation.periodic import periodic_part
from udke_jax.kernels.sample import Draws, sample_wide_kernel
from udke_jax.simulation import camera_processing, jpeg
from udke_jax.simulation.example import Example, draw_noise, from_pool, is_grey
from udke_jax.simulation.photos import with_highlights

if TYPE_CHECKING:
    from collections.abc import Callable

    from jaxtyping import Array, Float
    from ml_collections import ConfigDict

CENTRE_GRID = False
_ZOOMED_SHARE = 0.35  # Of cameras' pictures that were enlarged, as by a digital zoom. Most have no other blur.


def simulate(
    key: Array, x: Float[Array, "height width 3"], pool: Float[Array, "kernels k k"], camera: ConfigDict, scale: int
) -> Example:
    kernel_key, noise_key, key = jax.random.split(key, 3)
    draw = Draws(key, 112)
    size = pool.shape[-1] if len(pool) else min(pool.shape[-1], camera.drawn_size or min(x.shape[:2]) // 9 | 1)
    kernel = from_pool(draw, sample_wide_kernel(kernel_key, size, camera.families), pool, camera)
    # Draws of their own, so that a config without a camera's processing keeps the examples that it had.
    extra = Draws(jax.random.fold_in(key, 1), 32)
    processed = extra.uniform() < camera.grain_share
    zoom = jnp.where(processed & (extra.uniform() < _ZOOMED_SHARE), extra.uniform(1.6, 4), 1)
    steady = (zoom > 1) & (extra.uniform() < 0.75)
    kernel = blur = jnp.where(steady, np.pad([[np.float32(1)]], size // 2), kernel)
    grey = (draw.uniform() < camera.grey_share) | is_grey(x)
    x = periodic_part(jnp.where(grey, x[..., 1:2], x))
    softness = (draw.uniform() < camera.soft_scene_share) * draw.uniform(0.3, 0.8)
    # No lens is sharp at the zoomed size, and an estimate takes the truth's own softness for part of the blur.
    mistaken = (zoom > 1) * zoom * extra.uniform(0.05, 0.5)
    contrast = draw.uniform(0.3, 2).clip(0, 1)
    x = contrast * _softened(x, jnp.hypot(softness, mistaken)).clip(0, 1) + (1 - contrast) * draw.uniform() ** 3
    x = with_highlights(draw, x, grey, jnp.float32(camera.highlight_share))
    linear = draw.uniform() < camera.finish_share  # A camera blurs light, and not grey levels.
    y = degrade(jnp.where(linear, x * x, x), kernel, scale)
    y = jnp.where(linear, jnp.sqrt(jnp.maximum(y, 0)), y)
    noise, white = draw_noise(draw, camera), jax.random.normal(noise_key, y.shape)
    if camera.grain_share:
        developed, whole = _through_a_camera(extra, y.clip(0, 1.5), kernel, white[::-1, ::-1], zoom)
        y = jnp.where(processed, jnp.where(grey, developed[..., 1:2], developed), y)
        blur, noise = jnp.where(processed, whole, kernel), noise * jnp.where(processed, extra.uniform() ** 3, 1)
        kernel = projection_simplex(_softened(blur[..., None], mistaken)[..., 0])
    y = (y + noise / 255 * jnp.where(grey, white[..., :1], white)).clip(0, 1)
    compressed, strength = draw.uniform() < camera.jpeg_share, 0.04 * 12 ** draw.uniform()
    if camera.jpeg_share:
        y = jnp.where(compressed, jpeg.compress(y, strength, draw.uniform() < 0.75), y).clip(0, 1)
    told = noise * jnp.exp(0.15 * draw.normal()) * jnp.where(compressed, draw.uniform(), 1)
    y = jnp.round(255 * y) / 255 if camera.quantise else y
    return Example(jnp.minimum(x, 1), y, kernel, blur, told, compressed * strength)


def _softened(x: Float[Array, "h w c"], sigma: Array) -> Float[Array, "h w c"]:
    line = jax.nn.softmax(-0.5 * (np.arange(-5, 6) / (sigma + 0.01)) ** 2)
    return degrade(x, jnp.outer(line, line), 1)


def _through_a_camera(
    draw: Draws, y: Float[Array, "h w 3"], kernel: Float[Array, "k k"], white: Float[Array, "h w 3"], zoom: Array
) -> tuple[Float[Array, "h w 3"], Float[Array, "k k"]]:
    """The picture after a lens, a sensor, its processing and a digital zoom, and the whole chain's kernel.

    A model that has only seen white noise takes smoothed grain and jagged edges for detail, and amplifies them.
    """
    tuning = camera_processing.oversharpened(draw, camera_processing.sample_tuning(draw), 0.3)

    def filtered(planes: Array, gain: Callable[[Array], Array]) -> Array:
        shape = planes.shape[-2:]
        return fourier.planes(fourier.spectrum(planes) * gain(zoom * camera_processing.frequencies(shape)), shape)

    def lens(frequency: Array) -> Array:
        return camera_processing.gaussian(frequency, tuning.lens)

    def enlarger(frequency: Array) -> Array:
        return jnp.exp(-((frequency / 0.6) ** 6) * (zoom > 1))

    # Sampling multiplies by a comb, of whose harmonics the enlarger passes only the first.
    down, across = (
        1 + 2 * (zoom > 1) * jnp.cos(2 * np.pi * jnp.round(n / zoom) * np.arange(n) / n) for n in y.shape[:2]
    )
    sampled = filtered(filtered(jnp.moveaxis(y, -1, 0), lens) * down[:, None] * across, enlarger)
    developed, _ = camera_processing.develop(draw, tuning, jnp.moveaxis(sampled, 0, -1), white, zoom)
    whole = filtered(kernel, lambda frequency: lens(frequency) * enlarger(frequency) * tuning.gain(frequency))
    return developed, whole
