"""The part of a kernel that a non-negative one cannot hold: a camera's sharpening, or a resizer's ripples.

Both are close to round, so they are sums of a few rings in the spectrum.
"""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float

RINGS = np.array([0.1, 0.2, 0.3, 0.4, 0.52, 0.68])  # In cycles an LR pixel.


@cache
def rings(size: int, scale: int) -> Float[np.ndarray, "rings size size"]:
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
def gauges(size: int, scale: int) -> Float[np.ndarray, "size size rings"]:
    """A kernel's inner products with these are its mean gains on the rings."""
    angles = np.pi * np.arange(12) / 12
    u, v = (np.indices((size, size)) - size // 2)[..., None, None] / scale
    return np.cos(2 * np.pi * RINGS[:, None] * (u * np.cos(angles) + v * np.sin(angles))).mean(-1).astype(np.float32)
