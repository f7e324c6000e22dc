"""What a grey picture says about the errors of a kernel and of a tone curve.

The kernel's evidence is Solve_K on the picture's predicted edges, and four correlations. Edges alone mislead on
texture, and spectra alone cannot tell a kernel from its mirror image, so Net_K gets both. Everything works on slopes,
which are nearly white, in units of the picture's typical one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from udke_jax.degradation import fourier
from udke_jax.degradation.fourier import spectrum
from udke_jax.model.layers import detached_in_training, local_mean
from udke_jax.solvers.kernel import solve_k

Kernel = Float[Array, "k k"]
Plane = Float[Array, "h w"]
Scalar = Float[Array, ""]
Slopes = Float[Array, "2 h w"]
Spectrum = Complex[Array, "h half"]

_THRESHOLDS = np.geomspace(60, 2, 5, dtype=np.float32)  # On an edge's squared slope, as the splitting tightens.


class Restorations(NamedTuple):
    """The picture, and its Wiener estimate under the current kernel."""

    blurred: Plane
    wiener: Plane
    contrast: Scalar  # Their unit, in light.
    variance: Scalar  # The noise's.
    valid: Bool[Array, "h w"]  # Where the whole blur was observed.


class Edges(NamedTuple):
    """Predictions of the sharp picture's slopes, and weights on the pixels in each correlation."""

    likeliest: Slopes
    sparse: Slopes  # For Solve_K.
    strong: Slopes  # Those of the Wiener estimate that should leave no echo.
    weights: Float[Array, "3 h w"]  # For the echoes, the texture and the gamma.


class Evidence(NamedTuple):
    changes: Float[Array, "k k 5"]  # Each is a proposal, to be added to the kernel. The first is Solve_K's.
    facts: Float[Array, " 6"]  # How much there is to go by, each from about -1 to 1.
    tone: Float[Array, " 4"]  # Two proposals, to be added to the logarithm of gamma, and how much each has to go by.
    slopes: Slopes  # The likeliest of the sharp picture's light, or 0 where they are not valid.


def gather(
    light: Plane,
    counted: Bool[Array, "h w"],
    variance: Scalar,
    kernel: Kernel,
    level: Scalar,
    refine: Callable[[Restorations, Edges], Edges] = lambda _, edges: edges,
) -> Evidence:
    """The evidence of one picture.

    Args:
        light: The picture, with its tone curve undone.
        counted: Leaves out what is missing.
        variance: The noise's.
        kernel: The current estimate.
        level: The pyramid's.
        refine: Improves the predicted edges.
    """
    shape = light.shape
    transfer = fourier.transfer(kernel, 1, shape)[0]
    valid = fourier.planes(transfer.conj() * spectrum(counted.astype(light.dtype)), shape) > 0.97
    valid &= jnp.roll(valid, -1, 0) & jnp.roll(valid, -1, 1)
    count = valid.sum() + 1
    contrast = jnp.sqrt((valid * energy(slopes(light))).sum() / count + 2e-6)
    y = light / contrast
    variance /= contrast**2

    blurred = spectrum(y)
    wiener = transfer.conj() / (_power(transfer) + (0.04 + 0.3 * variance) * slope_power(shape))
    passed = (wiener * transfer).real
    sharp = fourier.planes(wiener * blurred, shape)
    found = valid * slopes(sharp)
    sparse = valid * _sparse_slopes(blurred, transfer, 0.8 + 2 * variance, shape)
    mean = energy(found).sum() / count + 1e-3
    near = smoothed(energy(found), 2)
    strong = found * (energy(found) > 1.5 * near + 0.5 * mean)
    edges = Edges(sparse, sparse, strong, jnp.ones((3, *shape), y.dtype))
    edges = refine(Restorations(y, sharp, contrast, variance, valid), edges)

    total = (edges.sparse**2).sum()
    soft, hard = (field.transpose(1, 2, 0) for field in (slopes(y), edges.sparse))
    solved = solve_k(soft, hard, kernel, 0.03 * (total + 10), 1, floor_alpha=True)

    # An edge that stands out from its surroundings should leave no echo, least of all on smooth areas.
    of_edges = spectrum(edges.strong)
    rest = valid * (found - fourier.planes(passed * of_edges, shape))
    weights = edges.weights[0] / (smoothed(energy(rest), 1) + 0.05 * mean)
    weights *= ((edges.strong**2).sum() + 1) / ((weights * edges.strong**2).sum() + 1)
    echoes = (spectrum(weights * rest) * of_edges.conj()).sum(0)
    power = _power(of_edges).sum(0)
    misfit = blurred * _adjoint(edges.strong).conj() - transfer * power
    whitening = smoothed(power, 1) + 0.1 * power.mean() + 1

    # Texture, once its contrast is levelled, should be as white as the filter lets it be.
    colour = _adjoint(found * edges.weights[1] / (near + 0.05 * mean)) * (wiener * blurred).conj()
    colour = colour * passed.sum() / (jnp.abs(colour.real.sum()) + 1e-3) - passed

    back = 0.3 * wiener.conj()
    spectra = [misfit / whitening, echoes * back / whitening, colour * back, colour * transfer]
    changes = [solved - kernel, *(fourier.at_taps(c.conj()[None], len(kernel), 1, shape) for c in spectra)]
    edge_count = (sparse[0] != 0).sum() + 1
    facts = jnp.stack([variance / 0.05, count / 12_000, total / count + 0.01, edge_count / 300, mean / 2])
    facts = jnp.append(_scaled(facts), jnp.minimum(level, 2) - 1)

    # A blur and a tone curve do not commute. Under a wrong gamma, their difference is a ghost in the Wiener estimate.
    likeliest = detached_in_training(edges.likeliest)
    clean = transfer.conj() * blurred + 30 * _adjoint(jnp.where(valid, likeliest, slopes(sharp)))
    clean /= _power(transfer) + 30 * slope_power(shape)
    after, before = (spectrum(_by_log_gamma(contrast * fourier.planes(v, shape))) for v in (transfer * clean, clean))
    ghost = valid * slopes(fourier.planes(wiener * (after - transfer * before) / contrast, shape))
    rest = found - slopes(fourier.planes(passed * clean, shape))
    local = smoothed(energy(rest) + 0.5 * energy(likeliest), 2) + 0.1 * mean
    ghosts = jnp.stack([edges.weights[2] / local, 1 / (local + mean)])[:, None] * ghost
    strengths = (ghosts * ghost).sum((1, 2, 3)) + 3
    shares = -(ghosts * rest).sum((1, 2, 3)) / strengths
    tone = jnp.concatenate([jnp.tanh(shares), _scaled(strengths / 300)])
    return Evidence(jnp.stack(changes, -1), facts, tone, contrast * edges.likeliest)


def _by_log_gamma(light: Plane) -> Plane:
    """The derivative of `levels ** gamma` by the logarithm of gamma."""
    return light.clip(0) * jnp.log(light.clip(0) + 0.003)


def _scaled(ratios: Array) -> Array:
    return 2 * jnp.tanh(jnp.log(ratios) / 3)


def slopes(plane: Plane) -> Slopes:
    return jnp.stack([jnp.roll(plane, -1, axis) - plane for axis in (0, 1)])


def slope_power(shape: tuple[int, ...]) -> Float[np.ndarray, "h half"]:
    """What taking slopes multiplies a power spectrum by."""
    down, across = (4 * np.sin(np.pi * f) ** 2 for f in (np.fft.fftfreq(shape[0]), np.fft.rfftfreq(shape[1])))
    return np.asarray(down[:, None] + across, np.float32)


def _sparse_slopes(blurred: Spectrum, transfer: Spectrum, weight: Scalar, shape: tuple[int, ...]) -> Slopes:
    """Of the picture that explains y with few edges: an L0 prior by half-quadratic splitting (Xu et al. 2013)."""
    data = transfer.conj() * blurred
    power = _power(transfer)

    def step(edges: Slopes, threshold: Scalar) -> tuple[Slopes, None]:
        pull = weight / threshold
        x = (data + pull * _adjoint(edges)) / (power + pull * slope_power(shape))
        found = slopes(fourier.planes(x, shape))
        return found * (2 * energy(found) > threshold), None

    return lax.scan(step, jnp.zeros((2, *shape), weight.dtype), jnp.asarray(_THRESHOLDS))[0]


def _adjoint(field: Slopes) -> Spectrum:
    """The spectrum of `slopes`' adjoint."""
    return spectrum(jnp.roll(field[0], 1, 0) + jnp.roll(field[1], 1, 1) - field[0] - field[1])


def _power(spectrum: Complex[Array, "*shape"]) -> Float[Array, "*shape"]:
    return spectrum.real**2 + spectrum.imag**2


def energy(field: Slopes) -> Plane:
    return (field[0] ** 2 + field[1] ** 2) / 2


def smoothed(plane: Plane, radius: int) -> Plane:
    return local_mean(local_mean(plane[None, ..., None], radius), radius)[0, ..., 0]
