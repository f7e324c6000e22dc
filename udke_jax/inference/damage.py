"""Estimating, from the pixels alone, how noisy a picture is and how hard it was compressed."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from udke_jax.data.jpeg import DCT, LUMA_STEPS, YCBCR

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

_PATCHES = 30_000
# The variance that an 8-bit picture may show and still count as clean: rounding's 1/12, and a quarter more for texture.
# A wider margin helps noise-free pictures, but hides the faint grain that keeps camera pictures from over-sharpening.
_CLEAN = 1.25 / 12
_LOW = ([0, 1, 1, 0, 2, 2, 1], [1, 0, 1, 2, 0, 1, 2])  # The DCT coefficients that most often survive.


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
    patches = patches[usable].reshape(-1, y.shape[-1] * side * side)
    size = patches.shape[1]
    if len(patches) < 4 * size:
        return 0.0
    # Choosing by the large eigen-directions finds weak texture without favouring patches of low noise.
    patches -= patches.mean(1, keepdims=True)
    strong = np.linalg.eigh(patches.T @ patches)[1][:, -size // 4 :]
    order = np.argsort(np.square(patches @ strong).sum(1))
    patches = patches[order[: max(len(patches) // 2, min(len(patches), 40 * size))]]
    values = np.linalg.eigvalsh(np.cov(patches.T))[1:]  # The first belongs to the mean that was removed.
    # Sampling spreads equal eigenvalues apart; this undoes the bias of taking the lowest fifth.
    variance = values[: size // 5].mean() / (1 - 1.1 * np.sqrt(size / len(patches)))
    rounded = np.abs(255 * y[::stride, ::stride] - np.rint(255 * y[::stride, ::stride])).max() < 1e-3
    return float(np.sqrt(max(variance - rounded * _CLEAN, 0)))


def estimate_compression(y: Float[np.ndarray, "h w c"]) -> float:
    """The multiplier of JPEG's tables that the picture last went through, or 0 if it shows no sign of one.

    On the encoder's 8x8 grid the DCT coefficients lie on multiples of the quantiser's steps. The grid is
    searched for, because a picture may have been cropped or turned since.
    """
    if min(y.shape[:2]) < 32:
        return 0.0
    side = min(128, *y.shape[:2]) // 8 * 8
    corners = (np.unique(np.linspace(0, n - side, 4).astype(int) // 8 * 8) for n in y.shape[:2])
    tops, lefts = corners
    crops = np.stack([y[top : top + side, left : left + side] for top in tops for left in lefts])
    luma = 255 * (crops @ YCBCR[0] if y.shape[-1] == 3 else crops[..., 0])
    luma = luma[np.argsort(-np.abs(np.diff(luma)).mean((1, 2)))[:4]]

    def coefficients(planes: np.ndarray, top: int, left: int) -> Float[np.ndarray, "blocks 8 8"]:
        blocks = planes[:, top : top + side - 8, left : left + side - 8].reshape(-1, 8, side // 8 - 1, 8)
        return DCT @ blocks.swapaxes(1, 2).reshape(-1, 8, 8) @ DCT.T

    grids = [(top, left) for top in range(8) for left in range(8)]
    best = min(grids, key=lambda grid: np.minimum(np.abs(coefficients(luma[:2], *grid)), 1.5).mean())
    found = coefficients(luma, *best)
    ratios = [_step(found[:, u, v]) / LUMA_STEPS[u, v] for u, v in zip(*_LOW, strict=True)]
    return float(min(np.median(ratios), 1.5))


def _step(values: Float[np.ndarray, " blocks"]) -> float:
    """The spacing of the lattice that the non-zero values lie on, or 0."""
    values = values[np.abs(values) > 1.2]
    if len(values) < 12:
        return 0.0
    steps = np.arange(2, 65)
    near = np.abs(values) > steps[:, None] / 2
    fit = (np.cos(2 * np.pi * values / steps[:, None]) * near).mean(1)
    return float(steps[fit.argmax()]) if fit.max() > 0.15 + 2.5 / np.sqrt(len(values)) else 0.0
