"""Scenes that say little about their blur: waves, clouds, large pixels and dither.

Any kernel explains a picture of one frequency. A model that has met none takes it for a wide blur, and doubles its
contrast. Trained on these under resizers alone, it keeps to a narrow kernel where it has nothing to go by.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from udke_jax.degradation import fourier
from udke_jax.kernels.sample import Draws

Scene = Float[Array, "height width 3"]
Field = Float[Array, "height width"]


def pattern(key: Array, photo: Scene, scale: int) -> Scene:
    """One of the four kinds, in 8 bits and as large as the photo, from which the last two are made."""
    noise_key, key = jax.random.split(key)
    draw = Draws(key, 40)
    white = jax.random.normal(noise_key, photo.shape[:2])
    tint = draw.uniform(-0.8, 1).clip(0) * draw.uniform(-1, 1, (2, 3))
    middle = draw.uniform(0.4, 0.6) + 0.2 * tint[0]
    contrast = draw.uniform(0.08, 0.5) * (1 + tint[1])
    waves = middle + contrast * _waves(draw, white.shape, scale)[..., None]
    clouds = middle + contrast * _clouds(draw, white, scale)[..., None]
    kind = draw.uniform()
    scenes = [waves, clouds, _large_pixels(draw, photo, scale)]
    scene = jnp.select([kind < 0.5, kind < 0.7, kind < 0.9], scenes, _dithered(draw, photo, white))
    return jnp.round(255 * scene.clip(0, 1)) / 255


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
    sigma = scale * 0.8 * 8 ** draw.uniform()
    squares = np.add.outer(np.fft.fftfreq(len(white)) ** 2, np.fft.rfftfreq(white.shape[1]) ** 2)
    field = fourier.planes(fourier.spectrum(white) * jnp.exp(-2 * (np.pi * sigma) ** 2 * squares), white.shape)
    return field / (2.5 * field.std())


def _large_pixels(draw: Draws, photo: Scene, scale: int) -> Scene:
    """Of a few levels. Half of them lie on the LR picture's grid."""
    side = jnp.floor(scale * draw.uniform(1, 4.5)).astype(jnp.int32)
    start = (side * draw.uniform(-1, 1).clip(0)).astype(jnp.int32)
    stride = draw.uniform(1, 2 * side).astype(jnp.int32)
    rows, columns = ((np.arange(n) + start) // side * stride % n for n in photo.shape[:2])
    levels = jnp.floor(draw.uniform(2, 9))
    return jnp.round(levels * jnp.take(jnp.take(photo, rows, 0), columns, 1)) / levels


def _dithered(draw: Draws, photo: Scene, white: Field) -> Scene:
    """By thresholds whose noise is white or, as under error diffusion, blue."""
    around = sum(jnp.roll(white, step, axis) for step in (1, -1) for axis in (0, 1)) / 4
    noise = white - draw.uniform(0, 3).clip(0, 1) * around
    thresholds = jax.scipy.stats.norm.cdf(noise / noise.std())
    levels = jnp.floor(8 ** draw.uniform() ** 2)
    return jnp.floor(levels * photo + thresholds[..., None]) / levels
