"""Examples as cameras make them: a scene, a lens, and then a filter, grain, noise reduction and soft colour.

On registered zoom pairs from phones, compacts and DSLRs, the whole chain passes up to 0.2 cycles a pixel with a gain
of 1 to 1.2, since sharpening more than makes up for the lens. It falls to half at 0.28 to 0.38, and steeply beyond.
No non-negative kernel does that, and a model that knows no others takes the steep fall for a wide blur.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float
from ml_collections import ConfigDict

from udke_jax.degradation import fourier, tone
from udke_jax.degradation.blur import degrade
from udke_jax.degradation.periodic import periodic_part
from udke_jax.degradation.xla import HIGHEST, total
from udke_jax.kernels import centre_grid, ops, sample
from udke_jax.kernels.sample import Draws
from udke_jax.operators.blur import Blur
from udke_jax.simulation import jpeg, patterns
from udke_jax.simulation.example import (
    Example,
    draw_noise,
    from_pool,
    is_grey,
    margin,
    non_negative,
    softened,
    texture,
    trimmed,
)

BLURRED_SHARE = 0.12  # Of cameras' pictures that missed the focus or shook.
_ZOOMED_SHARE = 0.35  # Of cameras' pictures that were enlarged, as by a digital zoom. Most have no other blur.


class Tuning(NamedTuple):
    """Lengths are in LR pixels, and frequencies in cycles for each."""

    lens: Float[Array, ""]  # The width of the blur that the sharpening makes up for.
    cutoff: Float[Array, ""]
    steepness: Float[Array, ""]
    boost: Float[Array, ""]
    onset: Float[Array, ""]  # Where the boost sets in.
    least_grain: Array | float = 0  # The range of its level, on a logarithmic scale from 0.25 to 4 grey levels.
    most_grain: Array | float = 1
    softness: Array | float = 0.1  # The least blur of the truth, which the same camera took from closer.
    crispness: Array | float = 0  # The truth's boost.

    def gain(self, frequency: np.ndarray | Array) -> Array:
        undone = 1 / gaussian(jnp.minimum(frequency, 0.5), self.lens)
        boosted = 1 + self.boost * (1 - jnp.exp(-((frequency / self.onset) ** 2)))
        return undone * boosted * jnp.exp(-((frequency / self.cutoff) ** self.steepness))


def sample_tuning(draw: Draws) -> Tuning:
    cutoff = 0.275 * 1.85 ** draw.uniform()
    return Tuning(
        draw.uniform(0.33, 0.55), cutoff, draw.uniform(2.5, 4.5), draw.uniform(0.02, 0.42), draw.uniform(0.06, 0.16)
    )


def measured(draw: Draws, tuning: Tuning, share: float) -> Tuning:
    """For a share of the draws, one between a DSLR's and a phone's: the more it sharpens, the less grain it leaves."""
    phone = draw.uniform(-0.15, 1.15).clip(0, 1)
    boost = phone * draw.uniform(0.25, 0.55)
    grain = 0.75 - 0.7 * phone
    cutoff = 0.39 * 0.88**phone * jnp.exp(draw.uniform(-0.22, 0.2))
    onset = draw.uniform(0.05, 0.11)
    other = Tuning(tuning.lens, cutoff, tuning.steepness, boost, onset, grain - 0.25, grain + 0.3, 0, boost)
    return optax.tree.where(draw.uniform() < share, other, tuning)


def oversharpened(draw: Draws, tuning: Tuning, share: float) -> Tuning:
    """For a share of the draws, a compact's or a wide zoom's: it falls to half at 0.17 to 0.3, and rings."""
    chosen = draw.uniform() < share
    cutoff = 0.33 - 0.15 * draw.uniform() ** 1.5
    other = Tuning(tuning.lens, cutoff, draw.uniform(3, 6), draw.uniform(0.05, 0.6), cutoff * draw.uniform(0.2, 0.55))
    return optax.tree.where(chosen, other, tuning)


def gaussian(frequency: np.ndarray | Array, sigma: Array | float) -> Array:
    return jnp.exp(-2 * (np.pi * frequency * sigma) ** 2)


def frequencies(shape: tuple[int, ...]) -> Float[np.ndarray, "h half"]:
    return np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1])).astype(np.float32)


def develop(
    draw: Draws, tuning: Tuning, y: Float[Array, "h w 3"], white: Float[Array, "h w 3"], zoom: Array | float = 1
) -> tuple[Float[Array, "h w 3"], Float[Array, ""]]:
    """The picture, with borders that wrap and grain made from `white`, and that grain's level in grey levels.

    The sensor's pixels are `zoom` of y's wide.
    """
    shape, f = y.shape[:2], zoom * frequencies(y.shape)
    planes, gain = jnp.einsum("hwc,dc->dhw", y, jpeg.YCBCR, precision=HIGHEST), tuning.gain(f)
    # Shadows are grainier, once the tone curve has lifted them.
    white = jnp.moveaxis(white, -1, 0) * (1 + draw.uniform(0, 1.2) * (0.5 - planes[0]))
    level = 0.25 * 16 ** draw.uniform(tuning.least_grain, tuning.most_grain)
    colour = gain * gaussian(f, 1.3 * draw.uniform() ** 1.5)
    fine, coarse = jnp.sqrt(gain) * gaussian(f, draw.uniform(0, 0.9)), gaussian(f, draw.uniform(0.8, 2.5))
    fine, coarse = (level / 255 * g / jnp.sqrt((g**2).mean()) for g in (fine, coarse))
    coarse = 0.6 * draw.uniform() ** 2 * coarse + 0.5 * draw.uniform() ** 2 * fine
    spectra = fourier.spectrum(planes)
    # Demosaicking takes some of the finest detail for colour.
    false_colour = 0.4 * draw.uniform() ** 2 * draw.uniform(-1, 1, (2, 1, 1)) * (2 * f) ** 2 * spectra[0]
    spectra = spectra * jnp.stack([gain, colour, colour]) + jnp.pad(false_colour, ((1, 0), (0, 0), (0, 0)))
    grain = fourier.spectrum(white) * jnp.stack([fine, coarse, coarse])
    spectra += grain
    out = fourier.planes(jnp.concatenate([spectra, spectra[:1] * gaussian(f, 1.3), grain[:1] * (255 / level)]), shape)
    # Noise reduction takes faint detail with it, and spares the edges.
    detail, threshold = out[0] - out[3], draw.uniform(1.5, 6) / 255
    luma = out[0] - draw.uniform(-0.5, 0.7).clip(0) * detail / (1 + (detail / threshold) ** 2)
    # Sharpening is not linear: its dark halos are often the stronger, and it leaves flaws along the edges.
    strength = jnp.hypot(detail, 3 / 255) - 3 / 255
    halos = draw.uniform(-0.2, 0.1)
    flaws = draw.uniform(0, 0.35 + tuning.crispness) * jnp.roll(out[4], (9, 9), (0, 1))
    luma += strength * (halos + flaws)
    return jnp.einsum("dhw,cd->hwc", out[:3].at[0].set(luma), np.linalg.inv(jpeg.YCBCR), precision=HIGHEST), level


def developed_kernel(tuning: Tuning, kernel: Float[Array, "k k"], scale: int) -> Float[Array, "k k"]:
    """The lens's kernel and the filter together. What lies beyond the support is spread over it."""
    size, side = len(kernel), 16 * scale + len(kernel) // 8 * 8
    spectrum = fourier.spectrum(jnp.pad(kernel, (0, side - size))) * tuning.gain(scale * frequencies((side, side)))
    found = fourier.planes(spectrum, (side, side))[:size, :size]
    return found + (1 - found.sum()) / size**2


def photo(
    key: Array, crop: Float[Array, "height width 3"], pool: Float[Array, "kernels k k"], camera: ConfigDict, scale: int
) -> Example:
    """A picture that was resized, one from a camera, or one under plain blur, on the centre grid as theirs are."""
    kernel_key, noise_key, key = jax.random.split(key, 3)
    draw = Draws(key, 80)
    size = pool.shape[-1]
    choice_key, pattern_key, tuning_key = jax.random.split(jax.random.fold_in(key, 3), 3)
    patterned = jax.random.uniform(choice_key) < camera.pattern_share
    if camera.pattern_share:
        crop = jnp.where(patterned, patterns.pattern(pattern_key, crop, scale), crop)
    # A screenshot or a drawing, which is mostly resized.
    drawn = patterned | ((crop[1:, :, 1] == crop[:-1, :, 1]).mean() > 0.6)
    resized = draw.uniform() < camera.families["resize"] / sum(camera.families.values()) * jnp.where(drawn, 3, 1)
    resized &= draw.uniform() >= camera.pool_share * bool(len(pool))
    resized |= patterned
    real = ~resized & (draw.uniform() < camera.finish_share)
    grey = (draw.uniform() < camera.grey_share) | is_grey(crop)
    tuning = measured(Draws(tuning_key, 5), sample_tuning(draw), camera.measured_share)
    tuning = oversharpened(Draws(jax.random.fold_in(key, 1), 5), tuning, camera.oversharpened_share)

    others = {**camera.families, "resize": 0, "gaussian": camera.families["gaussian"] + 1e-9}
    kernel = sample.sample_kernel(kernel_key, size, scale, others, real)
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

    soft_key, light_key, grain_key = jax.random.split(jax.random.fold_in(key, 2), 3)
    soft = ~real & ~drawn & (jax.random.uniform(soft_key) < camera.soft_scene_share)
    x = jnp.where(grey, crop[..., 1:2], crop)
    x = _scene(draw, x, camera, scale, real, resized & ~drawn, soft, tuning)
    if camera.soft_scene_share:
        x = (x + soft * _scene_grain(jax.random.fold_in(soft_key, 1), x.shape[:2])).clip(0, 1)
    if camera.highlight_share:
        x = _with_highlights(Draws(light_key, 96), x, grey, camera.highlight_share * (~resized & ~drawn))
    linear = real & (draw.uniform() < 0.6)  # A lens blurs light, not grey levels.
    y = degrade(jnp.where(linear, x * x, x), centre_grid.as_corner_kernel(taps, scale), scale)
    y = jnp.where(linear, jnp.sqrt(jnp.maximum(y, 0)), y)
    if camera.highlight_share:
        x, y = jnp.minimum(x, 1), jnp.minimum(y, 1)
    white = jax.random.normal(noise_key, y.shape)
    developed, grain = develop(draw, tuning, y, white[::-1, ::-1])
    y = jnp.where(real, jnp.where(grey, developed[..., 1:2], developed), y)
    kernel = jnp.where(real, developed_kernel(tuning, kernel, scale), kernel)

    if camera.grain_share:
        y += _smoothed_grain(Draws(grain_key, 3), white[::-1, :, 0], camera.grain_share * ~real)[..., None]

    compressed = draw.uniform() < jnp.where(real, 0.5 * (camera.jpeg_share > 0), camera.jpeg_share)
    noise = draw_noise(draw, camera) * jnp.where(real | compressed, draw.uniform() ** 3, 1) * jnp.where(real, 0.2, 1)
    noise *= ~resized | (draw.uniform() > camera.resized_clean_share)
    estimated = real | (draw.uniform() < camera.estimate_share)
    excess = jnp.where(estimated, (texture(y) + 0.2 * real * grain) * draw.uniform(-0.5, 1.5).clip(0) * ~drawn, 0)
    y += noise / 255 * jnp.where(grey, white[..., :1], white)
    trim = margin(camera, size, scale)
    y, compression = _saved(draw, trimmed(y, trim), compressed, real)
    noise *= jnp.where(compressed, draw.uniform() ** compression.clip(0, 0.2) ** 0.5, 1)  # An estimate is then low.
    y = jnp.round(255 * y.clip(0, 1)) / 255 if camera.quantise else y
    operator = Blur(kernel / kernel.sum(), scale)
    target = non_negative(ops.resized(kernel, size))
    noise = jnp.hypot(noise, excess)
    return Example(trimmed(x, trim * scale), y, operator, noise, compression, target, offset=(scale - 1) / 2)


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
    sigma = scale * jnp.where(
        real, tuning.softness + 0.22 * softness + 0.5 * softness**6, resized * (0.6 * softness - 0.35).clip(0)
    )
    sigma = jnp.where(soft, 0.4 + 0.7 * softness, sigma)
    colour = jnp.hypot(sigma, (draw.uniform() < camera.soft_colour_share) * draw.uniform(0.6, 1.6))
    down, across = np.fft.fftfreq(len(x)).astype(np.float32)[:, None], np.fft.rfftfreq(x.shape[1]).astype(np.float32)
    of_luma, of_colour = (gaussian(down, s) * gaussian(across, s) for s in (sigma, colour))
    of_luma *= 1 + real * tuning.crispness * (1 - gaussian(np.hypot(down, across), 1.5))
    spectra = fourier.spectrum(jnp.moveaxis(x, -1, 0))
    luma = total(spectra * jpeg.YCBCR[0, :, None, None])
    x = jnp.moveaxis(fourier.planes(of_colour * (spectra - luma) + of_luma * luma, x.shape[:2]), 0, -1).clip(0, 1)
    contrast = jnp.where(real, draw.uniform(0.3, 2.3).clip(0, 1), 1)
    return contrast * x + (1 - contrast) * draw.uniform() ** 3


def _scene_grain(key: Array, shape: tuple[int, ...]) -> Float[Array, "height width 1"]:
    """A photo that is soft by nature still has grain to the pixel. One that was blurred afterwards has none."""
    level, field = jax.random.split(key)
    return jax.random.uniform(level, (), maxval=8 / 255) * (jax.random.uniform(field, (*shape, 1)) - 0.5)


def _with_highlights(
    draw: Draws, x: Float[Array, "height width 3"], grey: Bool[Array, ""], share: Float[Array, ""]
) -> Float[Array, "height width 3"]:
    """For a share of the draws, the scene overexposed, or dimmed and with highlights of up to 60 times white."""
    count, chosen, night = 12, draw.uniform() < share, draw.uniform() < 0.65
    radii = draw.uniform(0.4, 1, (count, 1)) * 4 ** draw.uniform()
    down, across = (jnp.exp(-(((np.arange(n) - draw.uniform(0, n, (count, 1))) / radii) ** 4)) for n in x.shape[:2])
    lit = (np.arange(count) < draw.uniform(1, count)) * 2 * 15 ** draw.uniform() * draw.uniform(0.5, 2, (count,))
    colours = lit[:, None] * jnp.where(grey, 1, 1 - draw.uniform() ** 2 * draw.uniform(0, 1, (count, 3)))
    highlights = down.T @ (across[..., None] * colours[:, None]).reshape(count, -1)
    changed = jnp.where(night, x * draw.uniform(0.25, 1) + highlights.reshape(x.shape), x * draw.uniform(1.2, 2.2))
    return jnp.where(chosen, changed, x)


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
    softness = (draw.uniform() < camera.soft_scene_share) * draw.uniform(0.3, 0.8)
    # No lens is sharp at the zoomed size, and an estimate takes the truth's own softness for part of the blur.
    mistaken = (zoom > 1) * zoom * extra.uniform(0.05, 0.5)
    contrast = draw.uniform(0.3, 2).clip(0, 1)
    x = contrast * softened(x, jnp.hypot(softness, mistaken)).clip(0, 1) + (1 - contrast) * draw.uniform() ** 3
    x = _with_highlights(draw, x, grey, jnp.float32(camera.highlight_share))
    x = _at_night(extra, x, camera.highlight_share)
    linear = draw.uniform() < camera.finish_share  # A camera blurs light, and not grey levels.
    gamma = jnp.where(linear, jnp.where(extra.uniform() < 0.4, 2.4, extra.uniform(1.7, 2.8)), 1)
    # Beyond white the curve goes on straight, so that a highlight's level is about its power.
    light = tone.to_light(jnp.minimum(x, 1), gamma) + gamma * jnp.maximum(x - 1, 0)
    y = tone.to_levels(Blur(kernel, scale)(light), gamma)
    bend = linear * extra.uniform(-0.7, 0.4).clip(0)  # Some cameras add contrast, with a toe and a shoulder.
    x, y = (v + bend * v * (1 - v).clip(0) * (2 * v - 1) for v in (x, y))
    noise, white = draw_noise(draw, camera), jax.random.normal(noise_key, y.shape)
    if camera.grain_share:
        developed, whole = _through_a_camera(extra, y.clip(0, 1.5), kernel, white[::-1, ::-1], zoom)
        y = jnp.where(processed, jnp.where(grey, developed[..., 1:2], developed), y)
        blur, noise = jnp.where(processed, whole, kernel), noise * jnp.where(processed, extra.uniform() ** 3, 1)
        kernel = optax.projections.projection_simplex(softened(blur[..., None], mistaken)[..., 0])
    y = (y + noise / 255 * jnp.where(grey, white[..., :1], white)).clip(0, 1)
    compressed, strength = draw.uniform() < camera.jpeg_share, 0.04 * 12 ** draw.uniform()
    if camera.jpeg_share:
        y = jnp.where(compressed, jpeg.compress(y, strength, draw.uniform() < 0.75), y).clip(0, 1)
    stated = noise * jnp.exp(0.15 * draw.normal()) * jnp.where(compressed, draw.uniform(), 1)
    y = jnp.round(255 * y) / 255 if camera.quantise else y
    return Example(jnp.minimum(x, 1), y, Blur(blur, scale), stated, compressed * strength, kernel, gamma)


def _at_night(draw: Draws, x: Float[Array, "h w 3"], share: float) -> Float[Array, "h w 3"]:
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
    down, across = (
        1 + 2 * (zoom > 1) * jnp.cos(2 * np.pi * jnp.round(n / zoom) * np.arange(n) / n) for n in y.shape[:2]
    )
    sampled = filtered(filtered(jnp.moveaxis(y, -1, 0), lens) * down[:, None] * across, enlarger)
    developed, _ = develop(draw, tuning, jnp.moveaxis(sampled, 0, -1), white, zoom)
    whole = filtered(kernel, lambda frequency: lens(frequency) * enlarger(frequency) * tuning.gain(frequency))
    return developed, whole
