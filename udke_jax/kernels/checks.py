"""Refusing kernels that cannot be meant as they are given."""

import math

import numpy as np
from jaxtyping import Float, Real
from numpy.typing import ArrayLike

from udke_jax.kernels.ops import Kernel, normalise

Matrix = Float[np.ndarray, "rows columns"]

SMALLEST_PICTURE = 32  # Pixels on the longer side.
FINEST_GRID = 64


def checked(kernel: ArrayLike, name: str = "the kernel") -> Kernel:
    """A user's kernel as `normalise` gives it, or a ValueError that says what is wrong and how to mend it."""
    matrix = np.ma.filled(np.ma.asarray(kernel, np.float64), 0)
    if matrix.ndim != 2 or not np.isfinite(matrix).all() or min(matrix.shape) < 1 or max(matrix.shape) < 5:
        return normalise(matrix, name)
    if _origin_in_corner(matrix):
        raise ValueError(
            f"{name} has its origin in a corner and wraps around the edges, as in an FFT's layout; "
            "move it to the middle with numpy.fft.fftshift"
        )
    if offset := _offset(matrix):
        raise ValueError(
            f"{name} stands on an even offset of {offset:.3g}; subtract that background or dark level, "
            "or if it is part of the blur, pad the kernel to twice its width with zeros"
        )
    if side := _flattened_side(matrix):
        raise ValueError(
            f"{name} is one line, but looks like {side} rows of {side}; reshape it, "
            "or if it is a blur along that line, pad it with zeros"
        )
    if is_picture(matrix):
        raise ValueError(
            f"{name} does not fade toward its edges, so it looks like a picture; if it is a blur, divide it by its sum"
        )
    return normalise(matrix, name)


def checked_or_grid(kernel: ArrayLike, name: str = "the kernel") -> Float[np.ndarray, "*grid k k"]:
    """As `checked`, of one kernel or of each in a grid `(rows, columns, k, k)`."""
    array: np.ndarray = np.ma.asarray(kernel)
    if array.ndim != 4 or not array.size:
        return checked(array, name)
    if max(array.shape[:2]) > FINEST_GRID:
        raise ValueError(f"{name} has shape {array.shape}, but a grid has at most {FINEST_GRID} rows and columns")
    rows = [[checked(k, f"{name} in row {i} and column {j}") for j, k in enumerate(row)] for i, row in enumerate(array)]
    return np.array(rows)


def sums_to_one(matrices: Real[np.ndarray, "*count rows columns"]) -> bool:
    return np.allclose(matrices.sum((-2, -1), dtype=np.float64), 1, atol=0.02)


def is_picture(matrix: Matrix) -> bool:
    """Whether it is large, uneven, not normalised, and about as bright at its edges as inside."""
    if min(matrix.shape) < SMALLEST_PICTURE or sums_to_one(matrix) or not np.ptp(matrix):
        return False
    edges = matrix[[0, -1]].mean() + matrix[:, [0, -1]].mean()
    return bool(edges > np.median(matrix) > 0)


def _origin_in_corner(matrix: Matrix) -> bool:
    """Whether its peak is near a corner, and its weight is far more compact once the quadrants are swapped."""

    def variance(weights: Matrix) -> float:
        lines = weights.sum(0), weights.sum(1)
        return sum(float(np.cov(np.arange(len(line)), aweights=line, ddof=0)) for line in lines)

    weights = (matrix - np.median(matrix)).clip(0) ** 2
    peak = np.unravel_index(matrix.argmax(), matrix.shape)
    to_edges = np.minimum(peak, np.subtract(matrix.shape, 1) - peak)
    at_corner = bool((to_edges <= np.floor_divide(matrix.shape, 4)).all())
    return at_corner and bool(weights.any()) and variance(np.fft.fftshift(weights)) < 0.3 * variance(weights)


def _offset(matrix: Matrix) -> float:
    """The level of a floor under a peak, if it holds over 5% of the weight; otherwise 0."""
    rows, columns = (np.linspace(-1, 1, n) for n in matrix.shape)
    inward = np.argsort(-np.hypot(rows[:, None], columns), axis=None)
    count = max(matrix.size // 7, 2)
    rim = matrix.ravel()[inward[: 2 * count]]
    level, next_in = np.median(rim.reshape(2, count), 1)
    # A blur that was merely cut short still slopes there, and is not below zero. Raw counts are noisier.
    slope = 0.1 if sums_to_one(matrix) else 0.3
    even = level < 0 or abs(next_in - level) < slope * level
    significant = abs(level) > 3 * rim.std() / count**0.5
    peaked = matrix.max() - level > 15 * rim.std()
    heavy = abs(level) > 0.05 * np.abs(matrix).mean()
    return level if even and significant and peaked and heavy and np.ptp(matrix) else 0


def _flattened_side(matrix: Matrix) -> int:
    """The side of the square that a single row or column was flattened from; otherwise 0."""
    side = math.isqrt(matrix.size)
    if min(matrix.shape) > 1 or side**2 != matrix.size:
        return 0
    # A flattened square repeats itself a row later.
    line = matrix.ravel()
    peaks = np.flatnonzero((line[1:-1] > line[:-2]) & (line[1:-1] > line[2:]))
    repeats = len(peaks) >= 3 and np.abs(np.diff(peaks) - side).max() <= 1
    return side if repeats else 0
