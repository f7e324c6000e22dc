"""Recognising kernels that cannot be meant as they are given."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float

    Matrix = Float[np.ndarray, "rows columns"]


def diagnose(kernel: Matrix, name: str = "the kernel") -> list[str]:
    """What looks wrong with a kernel as it was stored, and how to mend it."""
    if kernel.ndim != 2 or not kernel.size or not np.isfinite(kernel).all():
        return []
    notes = []
    if wrapped := origin_in_corner(kernel):
        notes.append(
            f"{name} has its origin in a corner and wraps around the edges, as in an FFT's layout, but is taken to be "
            "centred; move it to the middle with numpy.fft.fftshift"
        )
    if offset := _offset(np.fft.fftshift(kernel) if wrapped else kernel):
        share = abs(offset) * kernel.size / np.abs(kernel).sum()
        notes.append(
            f"{name} stands on an even offset of {offset:.3g} that makes up {min(share, 1):.0%} of its weight and is "
            "taken for blur; if that is the camera's dark level or the background, subtract it"
        )
    if side := _flattened_side(kernel):
        notes.append(f"{name} is taken for a blur along one line, but looks like {side} rows of {side}; reshape it")
    return notes


def origin_in_corner(kernel: Matrix) -> bool:
    """Whether its weight is far more compact once the quadrants are swapped."""

    def variance(weights: Matrix) -> float:
        offsets = np.indices(weights.shape)
        offsets = offsets - (offsets * weights).sum((1, 2), keepdims=True) / weights.sum()
        return float((offsets**2 * weights).sum() / weights.sum())

    weights = np.square(kernel - np.median(kernel))
    if max(kernel.shape) < 5 or not weights.any():
        return False
    peak = np.unravel_index(kernel.argmax(), kernel.shape)
    at_corner = all(min(at, n - 1 - at) <= n // 4 for at, n in zip(peak, kernel.shape, strict=True))
    return at_corner and variance(np.fft.fftshift(weights)) < 0.3 * variance(weights)


def _offset(kernel: Matrix) -> float:
    """The level of a floor under a peak, if it holds a real share of the weight; otherwise 0."""
    if max(kernel.shape) < 5:
        return 0.0
    radius = np.hypot(*np.meshgrid(*(np.linspace(-1, 1, n) * (n > 1) for n in kernel.shape), indexing="ij"))
    count = max(kernel.size // 7, 2)
    outermost, next_in = kernel.ravel()[np.argsort(-radius, axis=None)[: 2 * count]].reshape(2, count)
    level, error = np.median(outermost), outermost.std() / count**0.5
    # A blur that was merely cut short still slopes there, and is not below zero.
    even = level < 0 or abs(np.median(next_in) - level) < 0.3 * level
    clear = abs(level) > 3 * error and kernel.max() > 1.5 * level
    return float(level) if even and clear and abs(level) * kernel.size > 0.05 * np.abs(kernel).sum() else 0.0


def _flattened_side(kernel: Matrix) -> int:
    """The side of the square that a single row or column was flattened from; otherwise 0."""
    side, line = math.isqrt(kernel.size), kernel.ravel()
    if min(kernel.shape) > 1 or side < 3 or side**2 != kernel.size:
        return 0
    # A flattened square repeats itself a row later.
    peaks = (line[1:-1] > line[:-2]) & (line[1:-1] > line[2:])
    return side if peaks.sum() >= 3 and np.all(np.abs(np.diff(np.flatnonzero(peaks)) - side) <= 1) else 0
