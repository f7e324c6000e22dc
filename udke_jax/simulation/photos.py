"""The photo models' examples: a picture that was resized, one from a camera, or one under plain blur."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from ml_collections import ConfigDict

from udke_jax.degradation import fourier
from udke_jax.degradation.blur import degrade
from udke_jax.degradation.xla import total
from udke_jax.kernels import centre_grid, ops, sample
from udke_jax.kernels.sample import Draws
from udke_jax.operators.blur import Blur
from udke_jax.simulation import jpeg, patterns
from udke_jax.simulation.camera import (
    Tuning,
    develop,
    developed_kernel,
    frequencies,
    gaussian,
    measured,
    oversharpened,
    sample_tuning,
    with_highlights,
)
from udke_jax.simulation.example import (
    Example,
    draw_noise,
    from_pool,
    is_grey,
    margin,
    non_negative,
    texture,
    trimmed,
)

BLURRED_SHARE = 0.12  # Of cameras' pictures that missed the focus or shook.


def photo(
    key: Array, crop: Float[Array, "height width 3"], pool: Float[Array, "kernels k k"], camera: ConfigDict, scale: int
) -> Example:
    """One example, on the centre grid as resizers' and cameras' pictures are."""
    kernel_key, noise_key, key = jax.random.split(key, 3)
    draw = Draws(key, 80)
    size = pool.shape[-1]
    choice_key, pattern_key, tuning_key = jax.random.split(jax.random.fold_in(key, 3), 3)
    patterned = jax.random.uniform(choice_key) < camera.pattern_share
    sprite = patterned
    if camera.pattern_share:
        pattern, sprite = patterns.pattern(pattern_key, crop, scale)
        crop = jnp.where(patterned, pattern, crop)
    # A screenshot or a drawing, which is mostly resized.
    drawn = patterned | ((crop[1:, :, 1] == crop[:-1, :, 1]).mean() > 0.6)
    resized_share = camera.families["resize"] / sum(camera.families.values())
    resized = draw.uniform() < resized_share * jnp.where(drawn, 3, 1)
    resized &= draw.uniform() >= camera.pool_share * bool(len(pool))
    resized |= patterned
    real = ~resized & (draw.uniform() < camera.finish_share)
    grey = (draw.uniform() < camera.grey_share) | is_grey(crop)
    tuning = measured(Draws(tuning_key, 5), sample_tuning(draw), camera.measured_share)
    tuning = oversharpened(Draws(jax.random.fold_in(key, 1), 5), tuning, camera.oversharpened_share)

    taps, kernel = _blur(draw, kernel_key, pool, camera, scale, tuning, real, resized, patterned & sprite)

    soft_key, light_key, grain_key = jax.random.split(jax.random.fold_in(key, 2), 3)
    soft = ~real & ~drawn & (jax.random.uniform(soft_key) < camera.soft_scene_share)
    x = jnp.where(grey, crop[..., 1:2], crop)
    x = _scene(draw, x, camera, scale, real, resized & ~drawn, soft, tuning)
    if camera.soft_scene_share:
        x = (x + soft * _scene_grain(jax.random.fold_in(soft_key, 1), x.shape[:2])).clip(0, 1)
    if camera.highlight_share:
        x = with_highlights(Draws(light_key, 96), x, grey, camera.highlight_share * (~resized & ~drawn))
    linear = real & (draw.uniform() < 0.6)  # A lens blurs light, not grey levels.
    y = degrade(jnp.where(linear, x * x, x), centre_grid.as_corner_kernel(taps, scale), scale)
    y = jnp.where(linear, jnp.sqrt(jnp.maximum(y, 0)), y)
    if camera.highlight_share:
        x = jnp.minimum(x, 1)
        y = jnp.minimum(y, 1)
    white = jax.random.normal(noise_key, y.shape)
    developed, grain = develop(draw, tuning, y, white[::-1, ::-1])
    y = jnp.where(real, jnp.where(grey, developed[..., 1:2], developed), y)
    kernel = jnp.where(real, developed_kernel(tuning, kernel, scale), kernel)

    if camera.grain_share:
        y += _smoothed_grain(Draws(grain_key, 3), white[::-1, :, 0], camera.grain_share * ~real)[..., None]

    compressed = draw.uniform() < jnp.where(real, 0.5 * (camera.jpeg_share > 0), camera.jpeg_share)
    noise = draw_noise(draw, camera)
    noise *= jnp.where(real | compressed, draw.uniform() ** 3, 1)
    noise *= jnp.where(real, 0.2, 1)
    noise *= ~resized | (draw.uniform() > camera.resized_clean_share)
    estimated = real | (draw.uniform() < camera.estimate_share)
    mistaken_for_noise = (texture(y) + 0.2 * real * grain) * draw.uniform(-0.5, 1.5).clip(0)
    excess = jnp.where(estimated & ~drawn, mistaken_for_noise, 0)
    y += noise / 255 * jnp.where(grey, white[..., :1], white)
    trim = margin(camera, size, scale)
    y, compression = _saved(draw, trimmed(y, trim), compressed, real)
    noise *= jnp.where(compressed, draw.uniform() ** compression.clip(0, 0.2) ** 0.5, 1)  # An estimate is then low.
    y = jnp.round(255 * y.clip(0, 1)) / 255 if camera.quantise else y
    operator = Blur(kernel / kernel.sum(), scale)
    target = non_negative(ops.resized(kernel, size))
    noise = jnp.hypot(noise, excess)
    return Example(trimmed(x, trim * scale), y, operator, noise, compression, target, offset=(scale - 1) / 2)


def _blur(
    draw: Draws,
    key: Array,
    pool: Float[Array, "kernels k k"],
    camera: ConfigDict,
    scale: int,
    tuning: Tuning,
    real: Bool[Array, ""],
    resized: Bool[Array, ""],
    sprite: Bool[Array, ""],
) -> tuple[Float[Array, "taps taps"], Float[Array, "n n"]]:
    """A lens's or a resizer's: its taps on the centre grid, and the kernel that they stand for."""
    size = pool.shape[-1]
    others = {**camera.families, "resize": 0, "gaussian": camera.families["gaussian"] + 1e-9}
    kernel = sample.sample_kernel(key, size, scale, others, real)
    sharp = real & (draw.uniform() > BLURRED_SHARE)
    kernel = jnp.where(sharp, sample.lens(draw, size, scale * tuning.lens), kernel)
    kernel = ops.resized(from_pool(draw, kernel, pool, camera), size + 2 * scale)
    taps = centre_grid.centred_taps(kernel, scale)
    places = centre_grid.positions(len(taps))
    filtered = sample.resizer(draw, jnp.float32(places / scale), (0.5, 0.65, 0.72), 0.01)
    box = np.abs(places) < scale / 2
    filtered = jnp.where(sprite, np.outer(box, box), filtered)
    taps = jnp.where(resized, filtered / filtered.sum(), taps)
    interpolated = centre_grid.resample_taps(taps, places, centre_grid.positions(len(kernel)))
    return taps, jnp.where(resized, interpolated, kernel)


def _scene(
    draw: Draws,
    x: Float[Array, "height width 3"],
    camera: ConfigDict,
    scale: int,
    real: Bool[Array, ""],
    resized: Bool[Array, ""],
    soft: Bool[Array, ""],
    tuning: Tuning,
) -> Float[Array, "height width 3"]:
    """Training photos were shrunk, and are sharp to the pixel. What a lens sees from closer is not, and may be dim."""
    softness = draw.uniform()
    of_lens = tuning.softness + 0.22 * softness + 0.5 * softness**6
    sigma = scale * jnp.where(real, of_lens, resized * (0.6 * softness - 0.35).clip(0))
    sigma = jnp.where(soft, 0.4 + 0.7 * softness, sigma)
    colour = jnp.hypot(sigma, (draw.uniform() < camera.soft_colour_share) * draw.uniform(0.6, 1.6))
    down = np.fft.fftfreq(len(x)).astype(np.float32)[:, None]
    across = np.fft.rfftfreq(x.shape[1]).astype(np.float32)
    of_luma, of_colour = (gaussian(down, s) * gaussian(across, s) for s in (sigma, colour))
    of_luma *= 1 + real * tuning.crispness * (1 - gaussian(np.hypot(down, across), 1.5))
    spectra = fourier.spectrum(jnp.moveaxis(x, -1, 0))
    luma = total(spectra * jpeg.YCBCR[0, :, None, None])
    spectra = of_colour * (spectra - luma) + of_luma * luma
    x = jnp.moveaxis(fourier.planes(spectra, x.shape[:2]), 0, -1).clip(0, 1)
    contrast = jnp.where(real, draw.uniform(0.3, 2.3).clip(0, 1), 1)
    return contrast * x + (1 - contrast) * draw.uniform() ** 3


def _scene_grain(key: Array, shape: tuple[int, ...]) -> Float[Array, "height width 1"]:
    """A photo that is soft by nature still has grain to the pixel. One that was blurred afterwards has none."""
    level, field = jax.random.split(key)
    return jax.random.uniform(level, (), maxval=8 / 255) * (jax.random.uniform(field, (*shape, 1)) - 0.5)


def _smoothed_grain(draw: Draws, white: Float[Array, "h w"], share: Float[Array, ""]) -> Float[Array, "h w"]:
    """For a share of the draws, grey grain of 1 to 6 levels."""
    gain = gaussian(frequencies(white.shape), draw.uniform(0.5, 1.2))
    level = (draw.uniform() < share) * draw.uniform(1, 6) / 255
    return fourier.planes(fourier.spectrum(white) * gain * level / jnp.sqrt((gain**2).mean()), white.shape)


def _saved(
    draw: Draws, y: Float[Array, "h w 3"], compressed: Bool[Array, ""], real: Bool[Array, ""]
) -> tuple[Float[Array, "h w 3"], Float[Array, ""]]:
    """As JPEG, from quality 100 down to 42, and the compression that the model is given."""
    strength = 0.025 * jnp.where(real, 14, 48) ** draw.uniform()
    slope = draw.uniform(0, jnp.where(real, 1.6, 4)).clip(0, 1)
    y = jnp.where(compressed, jpeg.compress(y.clip(0, 1), strength, draw.uniform() < 0.75, slope), y)
    # The trace is lost when a picture is resampled or edited afterwards.
    known = compressed & (draw.uniform() > jnp.where(strength < 0.15, 0.4, 0.1))
    return y, jnp.where(known, strength, 0)
