"""Training examples of three origins: a picture that was resized, one from a camera, and one under plain blur.

They lie on the centre grid, as resizers' and cameras' pictures do.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from udke_jax.degradation import fourier
from udke_jax.degradation.blur import degrade
from udke_jax.degradation.xla import total
from udke_jax.kernels import centre_grid, ops, sample
from udke_jax.kernels.sample import Draws, sample_kernel
from udke_jax.simulation import camera_processing, jpeg
from udke_jax.simulation.example import Example, draw_noise, from_pool, is_grey, margin, texture

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float
    from ml_collections import ConfigDict


CENTRE_GRID = True
BLURRED_SHARE = 0.12  # Of cameras' pictures that missed the focus or shook.


def simulate(
    key: Array, crop: Float[Array, "height width 3"], pool: Float[Array, "kernels k k"], camera: ConfigDict, scale: int
) -> Example:
    kernel_key, noise_key, key = jax.random.split(key, 3)
    draw, size = Draws(key, 80), pool.shape[-1]
    drawn = (crop[1:, :, 1] == crop[:-1, :, 1]).mean() > 0.6  # A screenshot or a drawing, which is mostly resized.
    resized = draw.uniform() < camera.families["resize"] / sum(camera.families.values()) * jnp.where(drawn, 3, 1)
    resized &= draw.uniform() >= camera.pool_share * bool(len(pool))
    real = ~resized & (draw.uniform() < camera.finish_share)
    grey, tuning = (draw.uniform() < camera.grey_share) | is_grey(crop), camera_processing.sample_tuning(draw)
    tuning = camera_processing.oversharpened(Draws(jax.random.fold_in(key, 1), 5), tuning, camera.oversharpened_share)

    others = {**camera.families, "resize": 0, "gaussian": camera.families["gaussian"] + 1e-9}
    kernel = sample_kernel(kernel_key, size, scale, others, real)
    sharp = real & (draw.uniform() > BLURRED_SHARE)
    kernel = from_pool(draw, jnp.where(sharp, sample.lens(draw, size, scale * tuning.lens), kernel), pool, camera)
    kernel = ops.resized(kernel, size + 2 * scale)
    taps = centre_grid.centred_taps(kernel, scale)
    filtered = sample.resizer(draw, jnp.float32(centre_grid.positions(len(taps)) / scale), (0.5, 0.65, 0.72), 0.01)
    taps = jnp.where(resized, filtered / filtered.sum(), taps)
    kernel = jnp.where(
        resized,
        centre_grid.resample_taps(taps, centre_grid.positions(len(taps)), centre_grid.positions(len(kernel))),
        kernel,
    )

    # Draws of their own, so that a config without these effects keeps the examples that it had.
    soft_key, light_key, grain_key = jax.random.split(jax.random.fold_in(key, 2), 3)
    soft = ~real & ~drawn & (jax.random.uniform(soft_key) < camera.soft_scene_share)
    x = jnp.where(grey, crop[..., 1:2], crop)
    x = _scene(draw, x, camera, scale, real, resized & ~drawn, soft)
    if camera.soft_scene_share:
        x = (x + soft * _scene_grain(jax.random.fold_in(soft_key, 1), x.shape[:2])).clip(0, 1)
    if camera.highlight_share:
        x = with_highlights(Draws(light_key, 96), x, grey, camera.highlight_share * (~resized & ~drawn))
    linear = real & (draw.uniform() < 0.6)  # A lens blurs light, not grey levels.
    y = degrade(jnp.where(linear, x * x, x), centre_grid.as_corner_kernel(taps, scale), scale)
    y = jnp.where(linear, jnp.sqrt(jnp.maximum(y, 0)), y)
    if camera.highlight_share:
        x, y = jnp.minimum(x, 1), jnp.minimum(y, 1)
    white = jax.random.normal(noise_key, y.shape)
    developed, grain = camera_processing.develop(draw, tuning, y, white[::-1, ::-1])
    y = jnp.where(real, jnp.where(grey, developed[..., 1:2], developed), y)
    kernel = jnp.where(real, camera_processing.developed_kernel(tuning, kernel, scale), kernel)

    if camera.grain_share:
        y += _smoothed_grain(Draws(grain_key, 3), white[::-1, :, 0], camera.grain_share * ~real)[..., None]

    compressed = draw.uniform() < jnp.where(real, 0.5 * (camera.jpeg_share > 0), camera.jpeg_share)
    noise = draw_noise(draw, camera) * jnp.where(real | compressed, draw.uniform() ** 3, 1) * jnp.where(real, 0.2, 1)
    noise *= ~resized | (draw.uniform() > camera.resized_clean_share)
    estimated = real | (draw.uniform() < camera.estimate_share)
    excess = jnp.where(estimated, (texture(y) + 0.2 * real * grain) * draw.uniform(-0.5, 1.5).clip(0) * ~drawn, 0)
    y += noise / 255 * jnp.where(grey, white[..., :1], white)
    if trim := margin(camera, size, scale):
        x, y = x[trim * scale : -trim * scale, trim * scale : -trim * scale], y[trim:-trim, trim:-trim]
    y, compression = _saved(draw, y, compressed, real)
    noise *= jnp.where(compressed, draw.uniform() ** compression.clip(0, 0.2) ** 0.5, 1)  # An estimate is then low.
    y = jnp.round(255 * y.clip(0, 1)) / 255 if camera.quantise else y
    positive = ops.resized(kernel, size).clip(0)
    return Example(x, y, positive / positive.sum(), kernel / kernel.sum(), jnp.hypot(noise, excess), compression)


def _scene(
    draw: Draws,
    x: Float[Array, "height width 3"],
    camera: ConfigDict,
    scale: int,
    real: Bool[Array, ""],
    resized: Bool[Array, ""],
    soft: Bool[Array, ""],
) -> Float[Array, "height width 3"]:
    """Training photos were shrunk, and are sharp to the pixel. What a lens sees from closer is not, and may be dim."""
    softness = draw.uniform()
    sigma = scale * jnp.where(
        real, 0.1 + 0.22 * softness + 0.5 * softness**6, resized * (0.6 * softness - 0.35).clip(0)
    )
    sigma = jnp.where(soft, 0.4 + 0.7 * softness, sigma)
    colour = jnp.hypot(sigma, (draw.uniform() < camera.soft_colour_share) * draw.uniform(0.6, 1.6))
    down, across = np.fft.fftfreq(len(x)).astype(np.float32)[:, None], np.fft.rfftfreq(x.shape[1]).astype(np.float32)
    of_luma, of_colour = (
        camera_processing.gaussian(down, s) * camera_processing.gaussian(across, s) for s in (sigma, colour)
    )
    spectra = fourier.spectrum(jnp.moveaxis(x, -1, 0))
    luma = total(spectra * jpeg.YCBCR[0, :, None, None])
    x = jnp.moveaxis(fourier.planes(of_colour * (spectra - luma) + of_luma * luma, x.shape[:2]), 0, -1).clip(0, 1)
    contrast = jnp.where(real, draw.uniform(0.3, 2.3).clip(0, 1), 1)
    return contrast * x + (1 - contrast) * draw.uniform() ** 3


def _scene_grain(key: Array, shape: tuple[int, ...]) -> Float[Array, "height width 1"]:
    """A photo that is soft by nature still has grain to the pixel. One that was blurred afterwards has none."""
    level, field = jax.random.split(key)
    return jax.random.uniform(level, (), maxval=8 / 255) * (jax.random.uniform(field, (*shape, 1)) - 0.5)


def with_highlights(
    draw: Draws, x: Float[Array, "height width 3"], grey: Bool[Array, ""], share: Float[Array, ""]
) -> Float[Array, "height width 3"]:
    """For a share of the draws, the scene overexposed, or dimmed and with lights of up to 60 times white."""
    count, chosen, night = 12, draw.uniform() < share, draw.uniform() < 0.65
    radii = draw.uniform(0.4, 1, (count, 1)) * 4 ** draw.uniform()
    down, across = (jnp.exp(-(((np.arange(n) - draw.uniform(0, n, (count, 1))) / radii) ** 4)) for n in x.shape[:2])
    lit = (np.arange(count) < draw.uniform(1, count)) * 2 * 15 ** draw.uniform() * draw.uniform(0.5, 2, (count,))
    colours = lit[:, None] * jnp.where(grey, 1, 1 - draw.uniform() ** 2 * draw.uniform(0, 1, (count, 3)))
    lights = down.T @ (across[..., None] * colours[:, None]).reshape(count, -1)
    changed = jnp.where(night, x * draw.uniform(0.25, 1) + lights.reshape(x.shape), x * draw.uniform(1.2, 2.2))
    return jnp.where(chosen, changed, x)


def _smoothed_grain(draw: Draws, white: Float[Array, "h w"], share: Float[Array, ""]) -> Float[Array, "h w"]:
    """For a share of the draws, grey grain of 1 to 6 levels."""
    gain = camera_processing.gaussian(camera_processing.frequencies(white.shape), draw.uniform(0.5, 1.2))
    level = (draw.uniform() < share) * draw.uniform(1, 6) / 255
    return fourier.planes(fourier.spectrum(white) * gain * level / jnp.sqrt((gain**2).mean()), white.shape)


def _saved(
    draw: Draws, y: Float[Array, "h w 3"], compressed: Bool[Array, ""], real: Bool[Array, ""]
) -> tuple[Float[Array, "h w 3"], Float[Array, ""]]:
    """As JPEG, from quality 100 down to 42, and the compression as the model is told it."""
    strength = 0.025 * jnp.where(real, 14, 48) ** draw.uniform()
    slope = draw.uniform(0, jnp.where(real, 1.6, 4)).clip(0, 1)
    y = jnp.where(compressed, jpeg.compress(y.clip(0, 1), strength, draw.uniform() < 0.75, slope), y)
    # The trace is lost when a picture is resampled or edited afterwards.
    told = compressed & (draw.uniform() > jnp.where(strength < 0.15, 0.4, 0.1))
    return y, jnp.where(told, strength, 0)
