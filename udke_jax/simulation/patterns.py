"""Scenes that say little about their blur: waves, clouds, soft photos, large pixels and dither.

Any kernel explains a picture of one frequency. A model that has met none takes it for a wide blur, and doubles its
contrast. Trained on these under resizers alone, it keeps to a narrow kernel where it has nothing to go by.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from udke_jax.degradation import fourier
from udke_jax.kernels.sample import Draws
from udke_jax.simulation.camera import frequencies, gaussian

Scene = Float[Array, "height width 3"]
Field = Float[Array, "height width"]


def pattern(key: Array, photo: Scene, scale: int) -> tuple[Scene, Bool[Array, ""]]:
    """One of the five kinds, in 8 bits and as large as the photo, from which the last three are made.

    The flag marks a sprite: it was drawn at the LR picture's size, so no resizer has mixed its pixels.
    """
    noise_key, key = jax.random.split(key)
    draw = Draws(key, 44)
    white = jax.random.normal(noise_key, photo.shape[:2])
    tint = draw.uniform(-0.8, 1).clip(0) * draw.uniform(-1, 1, (2, 3))
    middle = draw.uniform(0.4, 0.6) + 0.2 * tint[0]
    contrast = draw.uniform(0.08, 0.5) * (1 + tint[1])
    waves = middle + contrast * _waves(draw, white.shape, scale)[..., None]
    clouds = middle + contrast * _clouds(draw, white, scale)[..., None]
    kind = draw.uniform()
    sprite = draw.uniform() < 0.5
    scenes = [waves, clouds, _soft(draw, photo, white, scale), _large_pixels(draw, photo, scale, sprite)]
    kinds = [kind < 0.3, kind < 0.38, kind < 0.62, kind < 0.92]
    scene = jnp.select(kinds, scenes, _dithered(draw, photo, white))
    return jnp.round(255 * scene.clip(0, 1)) / 255, sprite & ~kinds[2] & kinds[3]


def _waves(draw: Draws, shape: tuple[int, ...], scale: int) -> Field:
    """One to three, from -1 to 1 together. Some bend, and change their pitch."""
    down, across = np.indices(shape, np.float32) - np.reshape(shape, (2, 1, 1)) / 2
    size = (3, 1, 1)
    frequency = 0.02 * 24 ** draw.uniform(shape=size) ** 0.7 / scale
    turns = draw.uniform(0, 2, size)
    angle = np.pi / 2 * jnp.where(draw.uniform() < 0.3, jnp.round(turns), turns)
    bend = draw.uniform(-2, 1, size).clip(0) * frequency / shape[0]
    cycles = frequency * (down * jnp.cos(angle) + across * jnp.sin(angle)) + bend * (down**2 + across**2)
    heights = draw.uniform(-1.5, 1, size).clip(0).at[0].set(1)
    return (heights * jnp.sin(2 * np.pi * (cycles + draw.uniform(shape=size)))).sum(0) / heights.sum()


def _clouds(draw: Draws, white: Field, scale: int) -> Field:
    field = _smoothed(white, scale * 0.8 * 8 ** draw.uniform())
    return field / (2.5 * field.std())


def _soft(draw: Draws, photo: Scene, white: Field, scale: int) -> Scene:
    """A photo that was soft before it was resized. Only its grain tells it from a sharp one under a Gaussian blur."""
    planes = _smoothed(jnp.moveaxis(photo, -1, 0), scale * draw.uniform(0.3, 0.7))
    grain = scale * draw.uniform(0.3, 1.2) / 255 * white
    return jnp.moveaxis(planes + grain, 0, -1)


def _smoothed(planes: Float[Array, "*c height width"], sigma: Array) -> Float[Array, "*c height width"]:
    shape = planes.shape[-2:]
    return fourier.planes(fourier.spectrum(planes) * gaussian(frequencies(shape), sigma), shape)


def _large_pixels(draw: Draws, photo: Scene, scale: int, sprite: Bool[Array, ""]) -> Scene:
    """Of a few levels. Half of them lie on the LR picture's grid, and a sprite's are that grid's own."""
    side = jnp.floor(scale * draw.uniform(1, 4.5)).astype(jnp.int32)
    side = jnp.where(sprite, scale, side)
    start = (~sprite * side * draw.uniform(-1, 1).clip(0)).astype(jnp.int32)
    stride = draw.uniform(1, 2 * side).astype(jnp.int32)
    rows, columns = ((np.arange(n) + start) // side * stride % n for n in photo.shape[:2])
    pixels = jnp.take(jnp.take(photo, rows, 0), columns, 1)
    palette = _palette(pixels, draw.uniform(4, 24))
    levels = jnp.floor(draw.uniform(2, 9))
    return jnp.where(draw.uniform() < 0.6, palette, jnp.round(levels * pixels) / levels)


def _palette(pixels: Scene, count: Array) -> Scene:
    """Each pixel gets the nearest of up to 24 colours, which are taken along the picture's diagonal."""
    places = np.arange(24) * 7 % 24 * min(pixels.shape[:2]) // 24
    colours = pixels[places, places]
    distances = ((pixels[:, :, None] - colours) ** 2).sum(-1)
    return colours[jnp.where(np.arange(24) < count, distances, np.inf).argmin(-1)]


def _dithered(draw: Draws, photo: Scene, white: Field) -> Scene:
    """By thresholds whose noise is white or, as under error diffusion, blue."""
    around = sum(jnp.roll(white, step, axis) for step in (1, -1) for axis in (0, 1)) / 4
    noise = white - draw.uniform(0, 3).clip(0, 1) * around
    thresholds = jax.scipy.stats.norm.cdf(noise / noise.std())
    levels = jnp.floor(8 ** draw.uniform() ** 2)
    return jnp.floor(levels * photo + thresholds[..., None]) / levels
