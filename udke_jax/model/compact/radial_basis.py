"""The part of a kernel that a non-negative one cannot hold: a camera's sharpening, or a resizer's ripples.

Both are close to round, so they are sums of a few rings in the spectrum.
"""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from udke_jax.degradation.xla import HIGHEST
from udke_jax.kernels.ops import resized

if TYPE_CHECKING:
    from jaxtyping import Array, Float


RINGS = np.array([0.1, 0.2, 0.3, 0.4, 0.52, 0.68])  # In cycles an LR pixel.


def with_lobes(
    core: Float[Array, "batch k k"], amounts: Float[Array, "batch rings"], scale: int
) -> Float[Array, "batch n n"]:
    """The kernel, an LR pixel wider on each side, with so much of each ring added."""
    size = core.shape[-1] + 2 * scale
    return resized(core, size) + jnp.tensordot(0.1 * amounts, _rings(size, scale), 1, precision=HIGHEST)


def mtf(kernel: Float[Array, "batch k k"], scale: int) -> Float[Array, "batch rings"]:
    """The modulation transfer on each ring, less that of a typical blur and near unit variance."""
    gains = jnp.tensordot(kernel, _probes(kernel.shape[-1], scale), 2, precision=HIGHEST)
    return 6 * (gains - jnp.exp(-8 * jnp.float32(RINGS) ** 2))


@cache
def _rings(size: int, scale: int) -> Float[np.ndarray, "rings size size"]:
    """Kernels of sum 0, each of which passes the frequencies around one ring."""
    side = 4 * size
    radius = scale * np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2))
    knots = [0, *RINGS, RINGS[-1] + 0.25]
    tents = np.stack([np.interp(radius, knots, peak) for peak in np.eye(len(knots))[1:-1]])
    kernels = np.roll(np.fft.ifft2(tents).real, (size // 2, size // 2), (1, 2))[:, :size, :size]
    line = np.cos(np.pi * (np.arange(size) - size // 2) / (size + 1)) ** 0.5
    window = np.outer(line, line)
    return (window * (kernels - (window * kernels).sum((1, 2), keepdims=True) / window.sum())).astype(np.float32)


@cache
def _probes(size: int, scale: int) -> Float[np.ndarray, "size size rings"]:
    """A kernel's inner products with these are its mean gains on the rings."""
    angles = np.pi * np.arange(12) / 12
    u, v = (np.indices((size, size)) - size // 2)[..., None, None] / scale
    return np.cos(2 * np.pi * RINGS[:, None] * (u * np.cos(angles) + v * np.sin(angles))).mean(-1).astype(np.float32)
