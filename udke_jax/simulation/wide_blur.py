"""The deblurring model's examples: a scene, shake or defocus in light, clipping, a tone curve, noise and JPEG."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from udke_jax.degradation import fourier, tone
from udke_jax.degradation.periodic import periodic_part
from udke_jax.kernels import ops, sample
from udke_jax.kernels.sample import Draws
from udke_jax.operators.blur import Blur
from udke_jax.simulation import jpeg
from udke_jax.simulation.camera import (
    develop,
    frequencies,
    gaussian,
    oversharpened,
    sample_tuning,
    with_highlights,
)
from udke_jax.simulation.example import (
    Example,
    draw_noise,
    from_pool,
    is_grey,
    softened,
)

Picture = Float[Array, "h w 3"]

_ZOOMED_SHARE = 0.35  # Of cameras' pictures that were enlarged, as by a digital zoom. Most have no other blur.


def wide_blur(
    key: Array, x: Float[Array, "height width 3"], pool: Float[Array, "kernels k k"], camera: ConfigDict, scale: int
) -> Example:
    """Shake or defocus at scale 1, by default up to a ninth as wide as the scene, which is made periodic."""
    kernel_key, noise_key, key = jax.random.split(key, 3)
    draw = Draws(key, 112)
    size = min(pool.shape[-1], camera.drawn_size or min(x.shape[:2]) // 9 | 1)
    kernel = sample.sample_wide_kernel(kernel_key, size, camera.families)
    if len(pool):
        size = pool.shape[-1]
        kernel = from_pool(draw, ops.resized(kernel, size), pool, camera)
    extra = Draws(jax.random.fold_in(key, 1), 44)
    defocus = extra.uniform(-5, 1.2).clip(0)
    kernel = softened(kernel[..., None], defocus)[..., 0].clip(0)
    processed = extra.uniform() < camera.grain_share
    zoom = jnp.where(processed & (extra.uniform() < _ZOOMED_SHARE), extra.uniform(1.6, 4), 1)
    steady = (zoom > 1) & (extra.uniform() < 0.75)
    kernel = blur = jnp.where(steady, np.pad([[np.float32(1)]], size // 2), kernel)
    grey = (draw.uniform() < camera.grey_share) | is_grey(x)
    x = periodic_part(jnp.where(grey, x[..., 1:2], x))
    # No lens is sharp at the zoomed size, and an estimate takes the truth's own softness for part of the blur.
    mistaken = (zoom > 1) * zoom * extra.uniform(0.05, 0.5)
    x = _scene(draw, x, camera, mistaken)
    x = with_highlights(draw, x, grey, jnp.float32(camera.highlight_share))
    x = _at_night(extra, x, camera.highlight_share)
    linear = draw.uniform() < camera.finish_share  # A camera blurs light, and not grey levels.
    x, y, gamma = _under_tone_curve(extra, x, Blur(kernel, scale), linear)
    noise = draw_noise(draw, camera)
    white = jax.random.normal(noise_key, y.shape)
    if camera.grain_share:
        developed, whole = _through_a_camera(extra, y.clip(0, 1.5), kernel, white[::-1, ::-1], zoom)
        y = jnp.where(processed, jnp.where(grey, developed[..., 1:2], developed), y)
        blur = jnp.where(processed, whole, kernel)
        noise = noise * jnp.where(processed, extra.uniform() ** 3, 1)
        kernel = optax.projections.projection_simplex(softened(blur[..., None], mistaken)[..., 0])
    y = (y + noise / 255 * jnp.where(grey, white[..., :1], white)).clip(0, 1)
    compressed = draw.uniform() < camera.jpeg_share
    strength = 0.04 * 12 ** draw.uniform()
    if camera.jpeg_share:
        y = jnp.where(compressed, jpeg.compress(y, strength, draw.uniform() < 0.75), y).clip(0, 1)
    stated = noise * jnp.exp(0.15 * draw.normal()) * jnp.where(compressed, draw.uniform(), 1)
    y = jnp.round(255 * y) / 255 if camera.quantise else y
    return Example(jnp.minimum(x, 1), y, Blur(blur, scale), stated, compressed * strength, kernel, gamma)


def _scene(draw: Draws, x: Picture, camera: ConfigDict, least_softness: Array) -> Picture:
    """Training photos are sharp to the pixel and well lit. Some scenes are soft, and some dim or hazy."""
    softness = (draw.uniform() < camera.soft_scene_share) * draw.uniform(0.3, 0.8)
    x = softened(x, jnp.hypot(softness, least_softness)).clip(0, 1)
    contrast = draw.uniform(0.3, 2).clip(0, 1)
    return contrast * x + (1 - contrast) * draw.uniform() ** 3


def _under_tone_curve(draw: Draws, x: Picture, blur: Blur, linear: Array) -> tuple[Picture, Picture, Array]:
    """The scene, the blurred scene, and the curve's gamma, which is 1 unless the blur is in `linear` light."""
    gamma = jnp.where(draw.uniform() < 0.4, 2.4, draw.uniform(1.7, 2.8))
    gamma = jnp.where(linear, gamma, 1)
    # Beyond white the curve goes on straight, so that a highlight's level is about its power.
    light = tone.to_light(jnp.minimum(x, 1), gamma) + gamma * jnp.maximum(x - 1, 0)
    y = tone.to_levels(blur(light), gamma)
    bend = linear * draw.uniform(-0.7, 0.4).clip(0)  # Some cameras add contrast, with a toe and a shoulder.
    x, y = (v + bend * v * (1 - v).clip(0) * (2 * v - 1) for v in (x, y))
    return x, y, gamma


def _at_night(draw: Draws, x: Picture, share: float) -> Picture:
    """For a share of the draws, the scene dimmed but for its brightest parts, which may lie far beyond white."""
    onset = x.clip(0, 1).max() * draw.uniform(0.75, 0.97)
    lit = ((x - onset) / (x.max() - onset + 0.01)).clip(0) ** 2
    night = draw.uniform(0.2, 0.9) * x + 0.5 * 20 ** draw.uniform() * lit / (1 + 20 * lit.mean())
    return jnp.where(draw.uniform() < share, night, x)


def _through_a_camera(
    draw: Draws, y: Float[Array, "h w 3"], kernel: Float[Array, "k k"], white: Float[Array, "h w 3"], zoom: Array
) -> tuple[Float[Array, "h w 3"], Float[Array, "k k"]]:
    """The picture after a lens, a sensor, its processing and a digital zoom, and the whole chain's kernel.

    A model that has only seen white noise takes smoothed grain and jagged edges for detail, and amplifies them.
    """
    tuning = oversharpened(draw, sample_tuning(draw), 0.3)

    def filtered(planes: Array, gain: Callable[[Array], Array]) -> Array:
        shape = planes.shape[-2:]
        return fourier.planes(fourier.spectrum(planes) * gain(zoom * frequencies(shape)), shape)

    def lens(frequency: Array) -> Array:
        return gaussian(frequency, tuning.lens)

    def enlarger(frequency: Array) -> Array:
        return jnp.exp(-((frequency / 0.6) ** 6) * (zoom > 1))

    # Sampling multiplies by a comb, of whose harmonics the enlarger passes only the first.
    def comb(n: int) -> Array:
        return 1 + 2 * (zoom > 1) * jnp.cos(2 * np.pi * jnp.round(n / zoom) * np.arange(n) / n)

    on_sensor = filtered(jnp.moveaxis(y, -1, 0), lens)
    sampled = filtered(on_sensor * comb(len(y))[:, None] * comb(y.shape[1]), enlarger)
    developed, _ = develop(draw, tuning, jnp.moveaxis(sampled, 0, -1), white, zoom)
    whole = filtered(kernel, lambda frequency: lens(frequency) * enlarger(frequency) * tuning.gain(frequency))
    return developed, whole
