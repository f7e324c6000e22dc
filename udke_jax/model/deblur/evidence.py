"""What a grey picture says about the errors of a kernel: Solve_K on its predicted edges, and four correlations.

Edges alone mislead on texture, and spectra alone cannot tell a kernel from its mirror image, so Net_K gets both.
Everything works on slopes, which are nearly white, in units of the picture's typical one.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from udke_jax.degradation import fourier
from udke_jax.degradation.fourier import spectrum
from udke_jax.model.layers import local_mean
from udke_jax.solvers.kernel import solve_k

Kernel = Float[Array, "k k"]
Plane = Float[Array, "h w"]
Scalar = Float[Array, ""]
Slopes = Float[Array, "2 h w"]
Spectrum = Complex[Array, "h half"]

_THRESHOLDS = np.geomspace(60, 2, 5, dtype=np.float32)  # On an edge's squared slope, as the splitting tightens.


class Evidence(NamedTuple):
    changes: Float[Array, "k k 5"]  # Each is a proposal, to be added to the kernel. The first is Solve_K's.
    facts: Float[Array, " 6"]  # How much there is to go by, each from about -1 to 1.


def gather(y: Plane, counted: Bool[Array, "h w"], variance: Scalar, kernel: Kernel, level: Scalar) -> Evidence:
    """`counted` leaves out what is missing or clipped, `variance` is the noise's, and `level` the pyramid's."""
    shape, transfer = y.shape, fourier.transfer(kernel, 1, y.shape)[0]
    # The valid border: only places whose whole blur was observed have a say.
    valid = fourier.planes(transfer.conj() * spectrum(counted.astype(y.dtype)), shape) > 0.97
    valid &= jnp.roll(valid, -1, 0) & jnp.roll(valid, -1, 1)
    count = valid.sum() + 1
    contrast2 = (valid * _energy(slopes(y))).sum() / count + 2e-6
    y, variance = y / jnp.sqrt(contrast2), variance / contrast2
    blurred = spectrum(y)
    edges = valid * _sparse_slopes(blurred, transfer, 0.8 + 2 * variance, shape)
    total = (edges**2).sum()
    solved = solve_k(
        slopes(y).transpose(1, 2, 0), edges.transpose(1, 2, 0), kernel, 0.03 * (total + 10), 1, floor_alpha=True
    )
    correlations, sharpened = _correlations(blurred, transfer, variance, valid)
    changes = [solved - kernel, *(fourier.at_taps(c.conj()[None], len(kernel), 1, shape) for c in correlations)]
    facts = [variance / 0.05, count / 12_000, total / count + 0.01, ((edges[0] != 0).sum() + 1) / 300, sharpened / 2]
    scaled = jnp.append(2 * jnp.tanh(jnp.log(jnp.stack(facts)) / 3), jnp.minimum(level, 2) - 1)
    return Evidence(jnp.stack(changes, -1), scaled)


def slopes(plane: Plane) -> Slopes:
    return jnp.stack([jnp.roll(plane, -1, axis) - plane for axis in (0, 1)])


def slope_power(shape: tuple[int, ...]) -> Float[np.ndarray, "h half"]:
    """What taking slopes multiplies a power spectrum by."""
    down, across = (4 * np.sin(np.pi * f) ** 2 for f in (np.fft.fftfreq(shape[0]), np.fft.rfftfreq(shape[1])))
    return np.asarray(down[:, None] + across, np.float32)


def _sparse_slopes(blurred: Spectrum, transfer: Spectrum, weight: Scalar, shape: tuple[int, ...]) -> Slopes:
    """Of the picture that explains y with few edges: an L0 prior by half-quadratic splitting (Xu et al. 2013)."""
    data, power = transfer.conj() * blurred, _power(transfer)

    def step(edges: Slopes, threshold: Scalar) -> tuple[Slopes, None]:
        pull = weight / threshold
        x = (data + pull * _adjoint(edges)) / (power + pull * slope_power(shape))
        found = slopes(fourier.planes(x, shape))
        return found * (2 * _energy(found) > threshold), None

    return lax.scan(step, jnp.zeros((2, *shape), weight.dtype), jnp.asarray(_THRESHOLDS))[0]


def _correlations(
    blurred: Spectrum, transfer: Spectrum, variance: Scalar, valid: Bool[Array, "h w"]
) -> tuple[list[Spectrum], Scalar]:
    """Spectra of changes to the kernel, from ghosts in the Wiener estimate, and that estimate's mean squared slope."""
    shape, rough = valid.shape, slope_power(valid.shape)
    wiener = transfer.conj() / (_power(transfer) + (0.04 + 0.3 * variance) * rough)
    passed, sharp = (wiener * transfer).real, wiener * blurred
    back = 0.3 * wiener.conj()
    found = valid * slopes(fourier.planes(sharp, shape))
    energy = _energy(found)
    mean, near = energy.sum() / (valid.sum() + 1) + 1e-3, _smoothed(energy, 2)

    # An edge that stands out from its surroundings should leave no echo, least of all on smooth areas.
    edges = found * (energy > 1.5 * near + 0.5 * mean)
    of_edges = spectrum(edges)
    rest = valid * (found - fourier.planes(passed * of_edges, shape))
    weights = 1 / (_smoothed(_energy(rest), 1) + 0.05 * mean)
    weights *= ((edges**2).sum() + 1) / ((weights * edges**2).sum() + 1)
    echoes = (spectrum(weights * rest) * of_edges.conj()).sum(0)
    power = (of_edges.real**2 + of_edges.imag**2).sum(0)
    misfit = blurred * _adjoint(edges).conj() - transfer * power
    whitening = _smoothed(power, 1) + 0.1 * power.mean() + 1

    # Texture, once its contrast is levelled, should be as white as the filter lets it be.
    colour = _adjoint(found / (near + 0.05 * mean)) * sharp.conj()
    colour = colour * passed.sum() / (jnp.abs(colour.real.sum()) + 1e-3) - passed
    return [misfit / whitening, echoes * back / whitening, colour * back, colour * transfer], mean


def _adjoint(field: Slopes) -> Spectrum:
    """The spectrum of `slopes`' adjoint."""
    return spectrum(jnp.roll(field[0], 1, 0) + jnp.roll(field[1], 1, 1) - field[0] - field[1])


def _power(spectrum: Spectrum) -> Float[Array, "h half"]:
    return spectrum.real**2 + spectrum.imag**2


def _energy(field: Slopes) -> Plane:
    return (field[0] ** 2 + field[1] ** 2) / 2


def _smoothed(plane: Plane, radius: int) -> Plane:
    return local_mean(local_mean(plane[None, ..., None], radius), radius)[0, ..., 0]
