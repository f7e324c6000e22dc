"""The simulated camera that turns a sharp crop into a training example, inside the jitted step."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from udke_jax.degradation.blur import degrade
from udke_jax.degradation.periodic import periodic_part
from udke_jax.simulation import jpeg
from udke_jax.simulation.kernels import Draws, sample_kernel
from udke_jax.simulation.processing import camera_processing, scene, soften

if TYPE_CHECKING:
    from jaxtyping import Array, Float, UInt8
    from ml_collections import ConfigDict


class Example(NamedTuple):
    x: Float[Array, "*batch height width 3"]
    y: Float[Array, "*batch h w 3"]
    kernel: Float[Array, "*batch k k"]  # What a model should estimate: the blur without its negative lobes.
    blur: Float[Array, "*batch wide wide"]
    noise: Float[Array, "*batch"]  # As the model is told it.
    compression: Float[Array, "*batch"]


def margin(camera: ConfigDict, size: int, scale: int) -> int:
    """LR pixels to trim from each side of a crop so that none of the wrapped blur is left."""
    return 0 if camera.wrap else -(-(size // 2) // scale)


def texture(y: Float[Array, "h w 3"]) -> Float[Array, ""]:
    """About what `estimate_noise` reads on a picture without noise: the size of its finest colour detail."""
    finest = jnp.diff(jnp.diff(y[..., ::2] - y[..., 1:2], 2, 0), 2, 1)
    return 26 * jnp.abs(finest).sum() / max(finest.size, 1)


def from_pool(
    draw: Draws, kernel: Float[Array, "k k"], pool: Float[Array, "kernels k k"], camera: ConfigDict
) -> Float[Array, "k k"]:
    """For `pool_share` of the draws one of the pool's kernels, if it has any, and otherwise this one."""
    if not len(pool):
        return kernel
    chosen = pool[jnp.minimum(draw.uniform(0, len(pool)).astype(jnp.int32), len(pool) - 1)]
    return jnp.where(draw.uniform() < camera.pool_share, chosen, kernel)


def draw_noise(draw: Draws, camera: ConfigDict) -> Float[Array, ""]:
    levels = jnp.asarray(camera.noise_levels, jnp.float32)
    noise = levels[draw.uniform(0, len(levels)).astype(jnp.int32)]
    return jnp.where(draw.uniform() < camera.any_noise_share, camera.max_noise * draw.uniform() ** 2, noise)


def simulate(
    key: Array,
    crop: UInt8[Array, "side side 3"],
    pool: Float[Array, "kernels k k"],
    camera: ConfigDict,
    scale: int,
) -> Example:
    kernel_key, noise_key, key = jax.random.split(key, 3)
    draw, size = Draws(key, 32), pool.shape[-1]
    processed = draw.uniform() < camera.finish_share
    kernel = sample_kernel(kernel_key, size, scale, camera.families, processed)
    kernel, noise = from_pool(draw, kernel, pool, camera), draw_noise(draw, camera)
    compressed, grey = draw.uniform() < camera.jpeg_share, draw.uniform() < camera.grey_share
    noise *= jnp.where(compressed | processed, draw.uniform() ** 2, 1) * jnp.where(processed, 0.3, 1)
    if camera.resized_clean_share:  # Shrinking a picture averages its noise away.
        noise *= (kernel.min() >= 0) | (draw.uniform() > camera.resized_clean_share)

    x = crop.astype(jnp.float32) / 255
    x = jnp.where(grey, x[..., 1:2], x)
    if camera.periodic_share:
        x = jnp.where(draw.uniform() < camera.periodic_share, periodic_part(x).clip(0, 1), x)
    if camera.soft_colour_share:
        luma = (x * jpeg.YCBCR[0]).sum(-1, keepdims=True)
        sigma = jnp.where(draw.uniform() < camera.soft_colour_share, draw.uniform(0.6, 1.6), 0)
        x = (luma + soften(x - luma, sigma, 3)).clip(0, 1)
    if camera.finish_share:
        x = scene(draw, x, kernel, scale, processed)
        linear = processed & (draw.uniform() < 0.7)  # A lens blurs light, not grey levels.
        y = degrade(jnp.where(linear, x * x, x), kernel, scale)
        y = jnp.where(linear, jnp.sqrt(jnp.maximum(y, 0)), y)
    else:
        y = degrade(x, kernel, scale)
    if trim := margin(camera, size, scale):
        x, y = x[trim * scale : -trim * scale, trim * scale : -trim * scale], y[trim:-trim, trim:-trim]
    grain = jax.random.normal(noise_key, y.shape)
    grain = jnp.where(grey, grain[..., :1], grain)
    if camera.finish_share:
        sharp_y, sharpened = camera_processing(draw, grain[::-1, ::-1], y, kernel, scale)
        y, kernel = jnp.where(processed, sharp_y, y), jnp.where(processed, sharpened, kernel)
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
