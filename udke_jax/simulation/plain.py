"""The paper's degradation, on the corner grid: blur, decimation and white noise, with optional JPEG and rounding."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from udke_jax.degradation.blur import degrade
from udke_jax.degradation.periodic import periodic_part
from udke_jax.kernels.sample import Draws, cut_to, sample_kernel
from udke_jax.legacy import camera as legacy
from udke_jax.simulation import jpeg
from udke_jax.simulation.example import Example, draw_noise, from_pool, gaussian_blur, is_grey, margin, texture

if TYPE_CHECKING:
    from jaxtyping import Array, Float
    from ml_collections import ConfigDict

CENTRE_GRID = False


def simulate(
    key: Array,
    x: Float[Array, "height width 3"],
    pool: Float[Array, "kernels k k"],
    camera: ConfigDict,
    scale: int,
) -> Example:
    kernel_key, noise_key, key = jax.random.split(key, 3)
    draw, size = Draws(key, 32), pool.shape[-1]
    processed = draw.uniform() < camera.finish_share
    kernel = sample_kernel(kernel_key, camera.drawn_size or size, scale, camera.families, processed)
    kernel = cut_to(kernel, size) if camera.drawn_size else kernel
    kernel, noise = from_pool(draw, kernel, pool, camera), draw_noise(draw, camera)
    compressed, grey = draw.uniform() < camera.jpeg_share, draw.uniform() < camera.grey_share
    noise *= jnp.where(compressed | processed, draw.uniform() ** 2, 1) * jnp.where(processed, 0.3, 1)
    if camera.resized_clean_share:  # Shrinking a picture averages its noise away.
        noise *= (kernel.min() >= 0) | (draw.uniform() > camera.resized_clean_share)

    grey |= is_grey(x)
    x = jnp.where(grey, x[..., 1:2], x)
    if camera.periodic_share:
        x = jnp.where(draw.uniform() < camera.periodic_share, periodic_part(x).clip(0, 1), x)
    if camera.soft_colour_share:
        luma = (x * jpeg.YCBCR[0]).sum(-1, keepdims=True)
        sigma = jnp.where(draw.uniform() < camera.soft_colour_share, draw.uniform(0.6, 1.6), 0)
        x = (luma + gaussian_blur(x - luma, sigma, 3)).clip(0, 1)
    if camera.finish_share:
        x, y = legacy.exposure(draw, x, kernel, scale, processed)
    else:
        y = degrade(x, kernel, scale)
    if trim := margin(camera, size, scale):
        x, y = x[trim * scale : -trim * scale, trim * scale : -trim * scale], y[trim:-trim, trim:-trim]
    grain = jax.random.normal(noise_key, y.shape)
    grain = jnp.where(grey, grain[..., :1], grain)
    if camera.finish_share:
        y, kernel = legacy.camera_processing(draw, grain[::-1, ::-1], y, kernel, scale, processed)
    # Only a simulated picture comes with its noise level. On others, the estimate includes the finest texture.
    estimated = (processed & (camera.estimate_share > 0)) | (draw.uniform() < camera.estimate_share)
    excess = jnp.where(estimated, texture(y) * jnp.exp(0.4 * draw.normal()), 0)
    y += noise / 255 * grain

    compression = jnp.where(compressed, 0.08 * 15 ** draw.uniform(), 0)  # Quality 96 to 42.
    if camera.jpeg_share:
        # A camera compresses lightly, and the trace is lost when its picture is resampled.
        strength = jnp.where(compressed, compression, draw.uniform(0.02, 0.15))
        y = jnp.where(compressed | processed, jpeg.compress(y.clip(0, 1), strength, draw.uniform() < 0.8), y)
        # Compression removes part of the noise, so an estimate made afterwards is low.
        noise *= jnp.where(compressed, draw.uniform(), 1)
    if camera.quantise:
        y = jnp.round(255 * y.clip(0, 1)) / 255
    positive = jnp.maximum(kernel, 0)
    return Example(x, y, positive / positive.sum(), kernel / kernel.sum(), jnp.hypot(noise, excess), compression)
