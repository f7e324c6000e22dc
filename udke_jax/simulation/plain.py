"""The paper's degradation, on the corner grid: blur, decimation and white noise, with optional JPEG and rounding."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from udke_jax.degradation.blur import degrade
from udke_jax.degradation.periodic import periodic_part
from udke_jax.kernels.sample import Draws, cut_to, sample_kernel
from udke_jax.operators.blur import Blur
from udke_jax.simulation import jpeg
from udke_jax.simulation.example import Example, draw_noise, from_pool, is_grey, margin, softened, texture, trimmed


def simulate(
    key: Array,
    x: Float[Array, "height width 3"],
    pool: Float[Array, "kernels k k"],
    camera: ConfigDict,
    scale: int,
) -> Example:
    kernel_key, noise_key, key = jax.random.split(key, 3)
    draw = Draws(key, 32)
    size = pool.shape[-1]
    compressed = draw.uniform() < camera.jpeg_share
    kernel = from_pool(draw, draw_kernel(kernel_key, size, scale, camera), pool, camera)
    noise = draw_noise(draw, camera) * jnp.where(compressed, draw.uniform() ** 2, 1)
    if camera.resized_clean_share:  # Shrinking a picture averages its noise away.
        noise *= (kernel.min() >= 0) | (draw.uniform() > camera.resized_clean_share)

    grey = (draw.uniform() < camera.grey_share) | is_grey(x)
    x = jnp.where(grey, x[..., 1:2], x)
    if camera.periodic_share:
        x = jnp.where(draw.uniform() < camera.periodic_share, periodic_part(x).clip(0, 1), x)
    if camera.soft_colour_share:
        luma = (x * jpeg.YCBCR[0]).sum(-1, keepdims=True)
        sigma = jnp.where(draw.uniform() < camera.soft_colour_share, draw.uniform(0.6, 1.6), 0)
        x = (luma + softened(x - luma, sigma)).clip(0, 1)
    trim = margin(camera, size, scale)
    y = trimmed(degrade(x, kernel, scale), trim)
    white = jax.random.normal(noise_key, y.shape)
    # Only a simulated picture comes with its noise level. On others, the estimate includes the finest texture.
    excess = jnp.where(draw.uniform() < camera.estimate_share, texture(y) * jnp.exp(0.4 * draw.normal()), 0)
    y += noise / 255 * jnp.where(grey, white[..., :1], white)

    compression = jnp.where(compressed, 0.08 * 15 ** draw.uniform(), 0)  # Quality 96 to 42.
    if camera.jpeg_share:
        y = jnp.where(compressed, jpeg.compress(y.clip(0, 1), compression, draw.uniform() < 0.8), y)
        # Compression removes part of the noise, so an estimate made afterwards is low.
        noise *= jnp.where(compressed, draw.uniform(), 1)
    y = jnp.round(255 * y.clip(0, 1)) / 255 if camera.quantise else y
    return Example(
        trimmed(x, trim * scale), y, Blur(kernel / kernel.sum(), scale), jnp.hypot(noise, excess), compression
    )


def draw_kernel(key: Array, size: int, scale: int, camera: ConfigDict) -> Float[Array, "k k"]:
    kernel = sample_kernel(key, camera.drawn_size or size, scale, camera.families)
    return cut_to(kernel, size) if camera.drawn_size else kernel
