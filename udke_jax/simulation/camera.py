"""A camera's processing: a filter, grain, noise reduction and soft colour. And the highlights that it clips.

On registered zoom pairs from phones, compacts and DSLRs, the whole chain passes up to 0.2 cycles a pixel with a gain
of 1 to 1.2, since sharpening more than makes up for the lens. It falls to half at 0.28 to 0.38, and steeply beyond.
No non-negative kernel does that, and a model that knows no others takes the steep fall for a wide blur.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float

from udke_jax.degradation import fourier
from udke_jax.degradation.xla import HIGHEST
from udke_jax.kernels.sample import Draws
from udke_jax.simulation import jpeg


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
    shape = y.shape[:2]
    f = zoom * frequencies(y.shape)
    planes = jnp.einsum("hwc,dc->dhw", y, jpeg.YCBCR, precision=HIGHEST)
    gain = tuning.gain(f)
    # Shadows are grainier, once the tone curve has lifted them.
    white = jnp.moveaxis(white, -1, 0) * (1 + draw.uniform(0, 1.2) * (0.5 - planes[0]))
    level = 0.25 * 16 ** draw.uniform(tuning.least_grain, tuning.most_grain)
    colour = gain * gaussian(f, 1.3 * draw.uniform() ** 1.5)
    fine = jnp.sqrt(gain) * gaussian(f, draw.uniform(0, 0.9))
    coarse = gaussian(f, draw.uniform(0.8, 2.5))
    fine, coarse = (level / 255 * g / jnp.sqrt((g**2).mean()) for g in (fine, coarse))
    coarse = 0.6 * draw.uniform() ** 2 * coarse + 0.5 * draw.uniform() ** 2 * fine
    spectra = fourier.spectrum(planes)
    # Demosaicking takes some of the finest detail for colour.
    false_colour = 0.4 * draw.uniform() ** 2 * draw.uniform(-1, 1, (2, 1, 1)) * (2 * f) ** 2 * spectra[0]
    spectra = spectra * jnp.stack([gain, colour, colour]) + jnp.pad(false_colour, ((1, 0), (0, 0), (0, 0)))
    grain = fourier.spectrum(white) * jnp.stack([fine, coarse, coarse])
    spectra += grain
    smooth_luma = spectra[:1] * gaussian(f, 1.3)
    unit_grain = grain[:1] * (255 / level)
    out = fourier.planes(jnp.concatenate([spectra, smooth_luma, unit_grain]), shape)
    # Noise reduction takes faint detail with it, and spares the edges.
    detail = out[0] - out[3]
    threshold = draw.uniform(1.5, 6) / 255
    luma = out[0] - draw.uniform(-0.5, 0.7).clip(0) * detail / (1 + (detail / threshold) ** 2)
    # Sharpening is not linear: its dark halos are often the stronger, and it leaves flaws along the edges.
    strength = jnp.hypot(detail, 3 / 255) - 3 / 255
    halos = draw.uniform(-0.2, 0.1)
    flaws = draw.uniform(0, 0.35 + tuning.crispness) * jnp.roll(out[4], (9, 9), (0, 1))
    luma += strength * (halos + flaws)
    return jnp.einsum("dhw,cd->hwc", out[:3].at[0].set(luma), np.linalg.inv(jpeg.YCBCR), precision=HIGHEST), level


def developed_kernel(tuning: Tuning, kernel: Float[Array, "k k"], scale: int) -> Float[Array, "k k"]:
    """The lens's kernel and the filter together. What lies beyond the support is spread over it."""
    size = len(kernel)
    side = 16 * scale + len(kernel) // 8 * 8
    spectrum = fourier.spectrum(jnp.pad(kernel, (0, side - size))) * tuning.gain(scale * frequencies((side, side)))
    found = fourier.planes(spectrum, (side, side))[:size, :size]
    return found + (1 - found.sum()) / size**2


def with_highlights(
    draw: Draws, x: Float[Array, "height width 3"], grey: Bool[Array, ""], share: Float[Array, ""]
) -> Float[Array, "height width 3"]:
    """For a share of the draws, the scene overexposed, or dimmed and with highlights of up to 60 times white."""
    count = 12
    chosen = draw.uniform() < share
    night = draw.uniform() < 0.65
    radii = draw.uniform(0.4, 1, (count, 1)) * 4 ** draw.uniform()
    distances = [np.arange(n) - draw.uniform(0, n, (count, 1)) for n in x.shape[:2]]
    down, across = (jnp.exp(-((distance / radii) ** 4)) for distance in distances)
    lit = np.arange(count) < draw.uniform(1, count)
    powers = lit * 2 * 15 ** draw.uniform() * draw.uniform(0.5, 2, (count,))
    tints = 1 - draw.uniform() ** 2 * draw.uniform(0, 1, (count, 3))
    colours = powers[:, None] * jnp.where(grey, 1, tints)
    highlights = down.T @ (across[..., None] * colours[:, None]).reshape(count, -1)
    dimmed = x * draw.uniform(0.25, 1) + highlights.reshape(x.shape)
    overexposed = x * draw.uniform(1.2, 2.2)
    return jnp.where(chosen, jnp.where(night, dimmed, overexposed), x)
