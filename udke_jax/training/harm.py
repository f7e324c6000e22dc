"""What a wrong kernel would cost the image, worked out for a Wiener filter so that no network has to run.

A kernel's own error treats too wide and too narrow alike. Too wide costs far more, and most on a soft scene.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from udke_jax.degradation import phases

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from udke_jax.simulation.camera import Example


def harm(estimates: Float[Array, "stages batch k k"], batch: Example) -> Float[Array, "stages batch"]:
    """The squared error that each estimate adds, as a share of the error that is left under the true kernel."""
    scale, size = batch.x.shape[1] // batch.y.shape[1], estimates.shape[-1]
    side = max(16 * scale, size)
    grey = jnp.pad(batch.x[..., 1], [(0, 0), *((0, max(side - n, 0)) for n in batch.x.shape[1:3])], "symmetric")
    rows, columns = (n // side for n in grey.shape[1:])
    blocks = grey[:, : rows * side, : columns * side].reshape(-1, rows, side, columns, side).swapaxes(2, 3)
    window = np.outer(*[np.hanning(side + 2)[1:-1].astype(np.float32)] * 2)
    spectra = phases.spectrum((blocks - blocks.mean((3, 4), keepdims=True)) * (255 * window))
    weights = phases.parseval((side, side)).astype(np.float32) / (window**2).sum()
    power = (spectra.real**2 + spectra.imag**2).mean((1, 2)) * weights

    def transfer(kernels: Array) -> Array:
        return phases.spectrum(jnp.pad(kernels, [(0, 0)] * (kernels.ndim - 2) + [(0, side - size)] * 2))

    true, damping = transfer(batch.blur), (0.004 + batch.noise**2 / 600 + batch.compression / 15)[:, None, None]
    sampled = np.maximum(np.abs(np.fft.fftfreq(side))[:, None], np.fft.rfftfreq(side)) <= 0.5 / scale

    def restored(gain: Array) -> Array:
        return sampled * (1 + damping) * gain.conj() * true / (gain.real**2 + gain.imag**2 + damping)

    def cost(error: Array) -> Array:
        return (power * (error.real**2 + error.imag**2)).sum((-2, -1))

    best = restored(true)
    return cost(restored(transfer(estimates)) - best) / (cost(1 - best) + 2 + batch.noise**2 / 4)
