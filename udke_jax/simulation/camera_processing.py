"""What a camera makes of its sensor's picture: a filter, grain, noise reduction and soft colour.

On registered zoom pairs from phones, compacts and DSLRs, the whole chain passes up to 0.2 cycles a pixel with a gain
of 1 to 1.2, since sharpening more than makes up for the lens. It falls to half at 0.28 to 0.38, and steeply beyond.
No non-negative kernel does that, and a model that knows no others takes the steep fall for a wide blur.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np

from udke_jax.degradation import fourier
from udke_jax.degradation.xla import HIGHEST
from udke_jax.simulation.jpeg import YCBCR

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from udke_jax.kernels.sample import Draws


class Tuning(NamedTuple):
    """Lengths are in LR pixels, and frequencies in cycles for each."""

    lens: Float[Array, ""]  # The width of the blur that the sharpening makes up for.
    cutoff: Float[Array, ""]
    steepness: Float[Array, ""]
    boost: Float[Array, ""]
    onset: Float[Array, ""]  # Where the boost sets in.

    def gain(self, frequency: np.ndarray | Array) -> Array:
        undone = 1 / gaussian(jnp.minimum(frequency, 0.5), self.lens)
        boosted = 1 + self.boost * (1 - jnp.exp(-((frequency / self.onset) ** 2)))
        return undone * boosted * jnp.exp(-((frequency / self.cutoff) ** self.steepness))


def sample_tuning(draw: Draws) -> Tuning:
    cutoff = 0.275 * 1.85 ** draw.uniform()
    return Tuning(
        draw.uniform(0.33, 0.55), cutoff, draw.uniform(2.5, 4.5), draw.uniform(0.02, 0.42), draw.uniform(0.06, 0.16)
    )


def oversharpened(draw: Draws, tuning: Tuning, share: float) -> Tuning:
    """For a share of the draws, a compact's or a wide zoom's: it falls to half at 0.17 to 0.3, and rings."""
    chosen = draw.uniform() < share
    cutoff = 0.33 - 0.15 * draw.uniform() ** 1.5
    other = Tuning(tuning.lens, cutoff, draw.uniform(3, 6), draw.uniform(0.05, 0.6), cutoff * draw.uniform(0.2, 0.55))
    return Tuning(*(jnp.where(chosen, new, old) for new, old in zip(other, tuning, strict=True)))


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
    planes, gain = jnp.einsum("hwc,dc->dhw", y, YCBCR, precision=HIGHEST), tuning.gain(f)
    # Shadows are grainier, once the tone curve has lifted them.
    white = jnp.moveaxis(white, -1, 0) * (1 + draw.uniform(0, 1.2) * (0.5 - planes[0]))
    level, colour = 0.25 * 16 ** draw.uniform(), gain * gaussian(f, 1.3 * draw.uniform() ** 1.5)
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
    luma += strength * (draw.uniform(-0.2, 0.1) + draw.uniform(0, 0.35) * jnp.roll(out[4], (9, 9), (0, 1)))
    return jnp.einsum("dhw,cd->hwc", out[:3].at[0].set(luma), np.linalg.inv(YCBCR), precision=HIGHEST), level


def developed_kernel(tuning: Tuning, kernel: Float[Array, "k k"], scale: int) -> Float[Array, "k k"]:
    """The lens's kernel and the filter together. What lies beyond the support is spread over it."""
    size, side = len(kernel), 16 * scale + len(kernel) // 8 * 8
    spectrum = fourier.spectrum(jnp.pad(kernel, (0, side - size))) * tuning.gain(scale * frequencies((side, side)))
    found = fourier.planes(spectrum, (side, side))[:size, :size]
    return found + (1 - found.sum()) / size**2
