"""The loss of the deblurring model's estimator. It runs over a pyramid as on a photo, so it meets its own errors."""

from __future__ import annotations

import dataclasses
import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from udke_jax.degradation import fourier, tone
from udke_jax.degradation.xla import HIGHEST
from udke_jax.model.deblur.estimator import Estimator, Judged, levels, noise_variance, shrink
from udke_jax.model.deblur.evidence import energy, slopes, smoothed
from udke_jax.model.unroll import Observation
from udke_jax.simulation.example import Example
from udke_jax.training.losses import Metrics

Kernel = Float[Array, "k k"]
Scalar = Float[Array, ""]
Spectrum = Complex[Array, "n n"]

_DECIBELS = 10 / math.log(10)


def estimator_loss(estimator: Estimator, observation: Observation, batch: Example, widest: int = 0) -> Metrics:
    """The pyramid is as deep as for a kernel so wide, or by default for the batch's."""
    sharp = batch.x.mean(-1)
    power = sum((jnp.diff(sharp, axis=axis) ** 2).mean((1, 2)) for axis in (1, 2)) + 1e-6
    drawn = batch.kernel.shape[-1]
    deepest = levels(widest or drawn)[0][0]
    # A small picture with a long blur has no level at which that is a spot.
    first_level = deepest - jax.vmap(lambda key: jax.random.randint(key, (), -3, 3))(batch.key).clip(0)
    gamma = jnp.ones_like(batch.noise) if batch.gamma is None else batch.gamma
    truth = dataclasses.replace(observation, y=batch.x, gamma=gamma)
    # The tone curve shows, and matters, as far as the blur mixes unequal levels.
    mixed = ((batch.x - batch.y) ** 2 / (batch.y + 0.1)).mean((1, 2, 3))
    spread = (1 - batch.kernel.max((1, 2))) * 1.5 * mixed / (mixed + 0.01)
    losses = []
    for level, factor, shrunk, found in estimator.over_pyramid(observation, widest or drawn, drawn, first_level):
        score = jax.vmap(jax.vmap(partial(_errors, factor=factor)), (0, None, None))
        distance, gain, shortfall = score(found.kernel, batch.kernel, noise_variance(shrunk) / power)
        misjudged = jnp.stack([found.gain, found.shortfall]) - lax.stop_gradient(jnp.stack([gain, shortfall])).clip(-5)
        # What an early kernel does to a picture matters less than how near it is.
        harm = (0.15 if level else 1) * shortfall / _DECIBELS
        curve = (0.4 if level else 1.2) * spread * jnp.hypot(found.gamma - gamma, 0.1)
        edges = _edge_error(shrink(truth, factor), shrunk, found)
        judgement = 0.1 * jnp.log1p(misjudged**2).sum(0)
        losses.append((distance + harm + curve + 2 * edges + judgement).mean())
    return {
        "kernel_loss": (sum(losses) + losses[-1]) / (len(losses) + 1),
        "kernel_distance": distance[-1].mean(),
        "gamma_error": (spread * jnp.abs(found.gamma[-1] - gamma)).mean(),
        "edge_error": edges[-1].mean(),
        "wiener_gain": gain[-1].mean(),
        "wiener_shortfall": shortfall[-1].mean(),
    }


def _edge_error(truth: Observation, shrunk: Observation, found: Judged) -> Float[Array, "stages batch"]:
    """The logarithm of the relative error in the predicted slopes. It teaches faster than a kernel's loss."""

    def of_one(predicted: Array, x: Array, gamma: Scalar, kernel: Kernel) -> Scalar:
        wanted = slopes(moved(tone.to_light(x, gamma).mean(-1, keepdims=True), kernel)[..., 0])
        size = energy(wanted)
        valid = (predicted != 0).any(0)
        weights = valid / jnp.sqrt(smoothed(size, 2) + 0.3 * size.mean() + 1e-6)
        error = (weights * energy(predicted - wanted)).sum() + 0.1
        total = (weights * size).sum() + 0.1
        return jnp.log(error / total + 0.03)

    gammas = jnp.concatenate([shrunk.gamma[None], found.gamma[:-1]])  # type: ignore[index]
    given = lax.stop_gradient((gammas, found.kernel))
    return jax.vmap(jax.vmap(of_one), (0, None, 0, 0))(found.slopes, truth.y, *given)


def moved(truth: Float[Array, "h w c"], kernel: Kernel) -> Float[Array, "h w c"]:
    """As a restoration under this kernel is moved by the kernel's centroid."""
    places = np.arange(len(kernel), dtype=np.float32) - len(kernel) // 2
    down = (kernel.sum(1) * places).sum()
    across = (kernel.sum(0) * places).sum()
    angles = down * np.fft.fftfreq(len(truth))[:, None] + across * np.fft.rfftfreq(truth.shape[1])
    spectrum = fourier.spectrum(jnp.moveaxis(truth, -1, 0)) * jnp.exp(-2j * np.pi * angles)
    return jnp.moveaxis(fourier.planes(spectrum, truth.shape[:2]), 0, -1)


def _errors(kernel: Kernel, truth: Kernel, noise: Scalar, factor: float) -> tuple[Scalar, Scalar, Scalar]:
    """At the best shift, for a picture with white slopes and this noise beside them.

    The logarithm of the kernel's error, then a Wiener filter's gain and its shortfall from the truth's, in decibels.
    """
    angles = 2 * np.pi * np.fft.fftfreq(len(kernel) + 9).astype(np.float32)
    rough = np.add.outer(*[4 * np.sin(angles / 2) ** 2] * 2)
    scene = 1 / (rough + 0.01)
    weights = 1 / (rough + 0.15)
    found = _transfer(kernel, angles)
    true = _transfer(truth, angles / factor)
    true_here = true * _best_shift(lax.stop_gradient(weights * found * true.conj()), angles)
    distance = jnp.log(_power(found - true_here, weights) / _power(true, weights) + 0.004)

    def restored(assumed: Spectrum, actual: Spectrum) -> Scalar:
        wiener = assumed.conj() / (assumed.real**2 + assumed.imag**2 + (2 * noise + 0.002) * rough)
        blur_left = _power(1 - wiener * actual, scene)
        noise_passed = 2 * noise * _power(wiener, 1)
        return _DECIBELS * jnp.log(blur_left + noise_passed + 0.02)

    untouched = _DECIBELS * jnp.log(_power(1 - true, scene) + 2 * noise + 0.02)
    error = restored(found, true_here)
    return distance, untouched - error, error - restored(true, true)


def _transfer(kernel: Kernel, angles: Float[np.ndarray, " n"]) -> Spectrum:
    places = np.arange(len(kernel)) - len(kernel) // 2
    waves = np.exp(1j * np.outer(angles, places)).astype(np.complex64)
    return jnp.einsum("iu,uv,jv->ij", waves, kernel.astype(jnp.complex64), waves, precision=HIGHEST)


def _best_shift(cross: Spectrum, angles: Float[np.ndarray, " n"]) -> Spectrum:
    """The phase ramp that fits this cross-spectrum best, in eighths of a pixel."""
    waves = jnp.asarray(np.exp(1j * np.outer(np.arange(-24, 25) / 8, angles)), jnp.complex64)
    fits = jnp.einsum("ai,ij,bj->ab", waves, cross.conj(), waves, precision=HIGHEST).real
    down, across = jnp.unravel_index(fits.argmax(), fits.shape)
    return jnp.outer(waves[down], waves[across])


def _power(values: Spectrum, weights: Float[np.ndarray, "n n"] | float) -> Scalar:
    return (weights * (values.real**2 + values.imag**2)).mean()
