"""Estimating, from the pixels alone, how noisy a picture is."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

_PATCHES = 30_000
_BLOCKS, _BLOCK = 3000, 16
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
    patches = patches[order[: max(len(patches) // 2, min(len(patches), 40 * size))]]
    values = np.linalg.eigvalsh(np.cov(patches.T))[1:]  # The first belongs to the mean that was removed.
    # Sampling spreads equal eigenvalues apart; this undoes the bias of taking the lowest fifth.
    variance = values[: size // 5].mean() / (1 - 1.1 * np.sqrt(size / len(patches)))
    rounded = np.abs(255 * y[::stride, ::stride] - np.rint(255 * y[::stride, ::stride])).max() < 1e-3
    return float(np.sqrt(max(variance - rounded * _CLEAN, 0)))


def _near_flat(plane: Float[np.ndarray, "h w"], side: int, stride: int) -> Bool[np.ndarray, " patches"]:
    """For each patch, whether one of the 5x5 patches around it is flat."""
    around = sliding_window_view(np.pad(plane, 2 * side, "symmetric"), (5 * side,) * 2)[::stride, ::stride]
    blocks = np.ascontiguousarray(np.moveaxis(around.reshape(-1, 5, side, 5, side), (2, 4), (0, 1)))
    return np.asarray((blocks == blocks[0, 0]).all((0, 1)).any((1, 2)))


def estimate_grain(
    y: Float[np.ndarray, "h w c"], white: float, visible: Bool[np.ndarray, "h w"] | None = None
) -> float:
    """The standard deviation of smoothed noise, such as a camera leaves, in grey levels and beyond the white noise.

    It is a floor that the flattest blocks share. Fine texture can be one too, but its spectrum rises toward the lowest
    frequencies, where that of smoothed noise levels off.
    """
    if min(y.shape[:2]) < 3 * _BLOCK:
        return 0.0
    stride = max(_BLOCK // 2, int(np.sqrt(y[..., 0].size / _BLOCKS)))
    blocks = 255 * sliding_window_view(y, (_BLOCK, _BLOCK), (0, 1))[::stride, ::stride].astype(np.float32)
    usable = (((blocks <= 0) | (blocks >= 255)).mean((2, 3, 4)) < 0.02) & (np.ptp(blocks, axis=(3, 4)).max(2) > 0)
    if visible is not None:
        usable &= sliding_window_view(visible, (_BLOCK, _BLOCK))[::stride, ::stride].all((2, 3))
    if usable.sum() < 25:
        return 0.0
    t = np.arange(_BLOCK)
    waves = np.cos(np.pi * np.outer(t, t + 0.5) / _BLOCK).astype(np.float32)
    waves /= np.linalg.norm(waves, axis=1, keepdims=True)
    power, radius = ((waves @ blocks[usable] @ waves.T) ** 2).mean(1), np.hypot(t[:, None], t)
    inner = (np.minimum(t[:, None], t) > 0) & (radius > 2)  # A smooth slope of the scene lies in the others.
    energy = power[:, inner].sum(1)
    least, low, floor = np.quantile(energy, (0.03, 0.15, 0.2))
    spectrum = power[energy <= 1.5 * floor].mean(0)
    coarse, fine = (np.median(spectrum[inner & (a < radius) & (radius <= b)]) for a, b in ((2, 4), (4, 7)))
    variance = np.where(
        inner, spectrum, np.where(radius <= 2, coarse, spectrum[np.maximum(t, 1)][:, np.maximum(t, 1)])
    ).mean()
    excess = variance - white**2 - 1 / 12
    if low > 1.6 * least or coarse > 3 * fine or excess < max(white**2, 0.5):
        return 0.0
    return float(np.sqrt(excess))
