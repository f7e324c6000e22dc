"""Estimating, from the pixels alone, how noisy a picture is."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

_PATCHES = 30_000
# The variance that an 8-bit picture may show and still count as clean: rounding's 1/12, and a quarter more for texture.
# A wider margin helps noise-free pictures, but hides the faint grain that keeps camera pictures from over-sharpening.
_CLEAN = 1.25 / 12


def estimate_noise(y: Float[np.ndarray, "h w c"], visible: Bool[np.ndarray, "h w"] | None = None) -> float:
    """The standard deviation of white noise, in 8-bit grey levels and beyond what a clean picture shows.

    Patches of a photo lie near a subspace, so the smallest eigenvalues of their covariance are the noise's.
    """
    if np.array_equal(y[..., 0], y[..., -1]) and np.array_equal(y[..., 0], y[..., y.shape[-1] // 2]):
        y = y[..., :1]
    side = 4 if y.shape[-1] == 3 else 6
    if min(y.shape[:2]) < side:
        return 0.0
    windows = sliding_window_view(y, (side, side), (0, 1))
    stride = max(1, int(np.sqrt(windows.shape[0] * windows.shape[1] / _PATCHES)))
    patches = 255 * windows[::stride, ::stride].reshape(-1, y.shape[-1], side * side).astype(np.float64)
    # Clipped, hidden and perfectly flat areas have lost their noise.
    shown = np.ones(len(patches), bool)
    if visible is not None:
        shown = sliding_window_view(visible, (side, side))[::stride, ::stride].all((2, 3)).ravel()
    clipped = ((patches <= 0) | (patches >= 255)).mean((1, 2))
    usable = shown & (np.ptp(patches, axis=2).max(1) > 0) & (clipped <= np.quantile(clipped, 0.25))
    if (flat := shown & (np.ptp(patches, axis=2).max(1) == 0)).mean() > 0.02:
        # Noise leaves nothing perfectly flat, so what lies close to flat ground is lettering or drawing.
        drawn = _near_flat(y[..., y.shape[-1] // 2], side, stride)
        if drawn[shown & ~flat].sum() >= 0.7 * (shown & ~flat).sum():
            return 0.0
        usable &= ~drawn
    patches = patches[usable].reshape(-1, y.shape[-1] * side * side)
    size = patches.shape[1]
    if len(patches) < 4 * size:
        return 0.0
    # Choosing by the large eigen-directions finds weak texture without favouring patches of low noise.
    patches -= patches.mean(1, keepdims=True)
    strong = np.linalg.eigh(patches.T @ patches)[1][:, -size // 4 :]
    order = np.argsort(np.square(patches @ strong).sum(1))
    variance = _least_variance(patches[order[: max(len(patches) // 2, min(len(patches), 40 * size))]])
    if variance > 9 and len(patches) > 100 * size:  # On a page of dense lettering, few patches are blank.
        blank = _least_variance(patches[order[: len(patches) // 7]])
        variance = blank if blank < 0.4 * variance else variance
    rounded = np.abs(255 * y[::stride, ::stride] - np.rint(255 * y[::stride, ::stride])).max() < 1e-3
    return float(np.sqrt(max(variance - rounded * _CLEAN, 0)))


def _least_variance(patches: Float[np.ndarray, "count size"]) -> float:
    count, size = patches.shape
    values = np.linalg.eigvalsh(np.cov(patches.T))[1:]  # The first belongs to the mean that was removed.
    # Sampling spreads equal eigenvalues apart; this undoes the bias of taking the lowest fifth.
    return float(values[: size // 5].mean() / (1 - 1.1 * np.sqrt(size / count)))


def _near_flat(plane: Float[np.ndarray, "h w"], side: int, stride: int) -> Bool[np.ndarray, " patches"]:
    """For each patch, whether one of the 5x5 patches around it is flat."""
    around = sliding_window_view(np.pad(plane, 2 * side, "symmetric"), (5 * side,) * 2)[::stride, ::stride]
    blocks = np.ascontiguousarray(np.moveaxis(around.reshape(-1, 5, side, 5, side), (2, 4), (0, 1)))
    return np.asarray((blocks == blocks[0, 0]).all((0, 1)).any((1, 2)))
