"""Estimating a picture's noise from its pixels: the white part, and grain that a camera has smoothed."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

_PATCHES = 30_000
# The variance that an 8-bit picture may show and still count as clean: rounding's 1/12, and a quarter more for texture.
# A wider margin helps noise-free pictures, but hides the faint grain that keeps camera pictures from over-sharpening.
_CLEAN = 1.25 / 12


def estimate_noise(y: Float[np.ndarray, "h w c"], visible: Bool[np.ndarray, "h w"] | None = None) -> float:
    """The standard deviation of white noise, in 8-bit grey levels and beyond what a clean picture shows.

    Patches of a photo lie near a subspace, so the smallest eigenvalues of their covariance are the noise's.
    """
    if (y == y[..., :1]).all():
        y = y[..., :1]
    grey = y.shape[-1] != 3
    side = 6 if grey else 4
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
        # Noise leaves nothing perfectly flat, so what lies close to a flat area is lettering or drawing.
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
    count = max(len(patches) // 2, min(len(patches), 40 * size))
    variance, second = _least_variances(patches[order[:count]])
    blank = variance
    if variance > 9 and len(patches) > 100 * size:  # On a page of dense lettering, few patches are blank.
        blank = _least_variances(patches[order[: len(patches) // 7]])[0]
    if blank < 0.4 * variance:
        variance = blank
    elif grey:
        # Texture hardly reaches the differences between colours. In grey it fills every direction, but doubles from
        # one fifth of them to the next, while noise stays level.
        variance -= max(second - variance, 0)
    levels = 255 * y[::stride, ::stride]
    rounded = np.abs(levels - np.rint(levels)).max() < 1e-3
    return float(np.sqrt(max(variance - rounded * _CLEAN, 0)))


def _least_variances(patches: Float[np.ndarray, "count size"]) -> Float[np.ndarray, "2"]:
    """The means of the lowest fifth of the eigenvalues, and of the next fifth."""
    count, size = patches.shape
    values = np.linalg.eigvalsh(np.cov(patches.T))[1:]  # The first belongs to the mean that was removed.
    bias = 1 - np.array([1.1, 0.5]) * np.sqrt(size / count)  # Sampling spreads equal eigenvalues apart.
    return np.asarray(values[: 2 * (size // 5)].reshape(2, -1).mean(1) / bias)


def _near_flat(plane: Float[np.ndarray, "h w"], side: int, stride: int) -> Bool[np.ndarray, " patches"]:
    """For each patch, whether one of the 5x5 patches around it is flat."""
    around = sliding_window_view(np.pad(plane, 2 * side, "symmetric"), (5 * side,) * 2)[::stride, ::stride]
    blocks = np.ascontiguousarray(np.moveaxis(around.reshape(-1, 5, side, 5, side), (2, 4), (0, 1)))
    return np.asarray((blocks == blocks[0, 0]).all((0, 1)).any((1, 2)))


_BLOCKS, _SIDE = 1500, 16
_STRONGEST = 8  # Grey levels. Sand and lawn look the same, so more than this must fill the picture to count.
_T = np.arange(_SIDE)
_WAVES = np.cos(np.pi * np.outer(_T, _T + 0.5) / _SIDE).astype(np.float32) * np.sqrt((1 + (_T > 0)) / _SIDE)[:, None]
_RADIUS = np.hypot(_T[:, None], _T)
_INNER = (np.minimum(_T[:, None], _T) > 0) & (_RADIUS > 2)  # A smooth slope of the scene lies in the other waves.


def estimate_grain(
    y: Float[np.ndarray, "h w c"], white: float, visible: Bool[np.ndarray, "h w"] | None = None
) -> float:
    """The grain's standard deviation in grey levels, beyond the white noise; 0 if no even area shows any.

    It is a floor that the flattest blocks share. Its spectrum is round, and levels off toward the lowest frequencies.
    """
    if len(blocks := _usable_blocks(y, visible)) < 25:
        return 0.0
    power = np.square(_WAVES @ blocks @ _WAVES.T).mean(1)[:, _INNER]
    radius = _RADIUS[_INNER]
    energy = power.sum(1)
    rings = np.abs(_RADIUS[..., None] - radius) < 1
    rings[0, 0] = radius < 3
    rings[0, 1] = rings[1, 0] = rings[1, 1] = rings[0, 0]
    floor = energy <= np.quantile(energy, 0.08)
    for _ in range(4):  # Take in the blocks that noise of the spectrum found so far would explain.
        spectrum = rings @ power[floor].mean(0) / rings.sum(-1)
        total = spectrum[_INNER].sum()
        spread = np.sqrt(2 * np.square(spectrum[_INNER]).sum())
        floor = energy <= total + 2 * spread
    if floor.sum() < max(20, 0.12 * len(floor)) or energy[floor].std() > 1.25 * spread:
        return 0.0
    coarse, fine, finest = (spectrum[(a < _RADIUS) & (b >= _RADIUS)].mean() for a, b in ((2, 4), (4, 7), (11, 16)))
    log_ratios = np.log(power[floor].mean(0) / spectrum[_INNER] + 1e-6)
    uneven = log_ratios[radius < 9].std()
    excess = spectrum.mean() - white**2 - 1 / 12
    if coarse > 4.5 * fine or fine < 4 * finest or uneven > 0.15 + 2 / np.sqrt(floor.sum()):
        return 0.0
    # Noise is as often bright as dark, but a rough surface has narrow shadows or glints.
    detail = blocks[floor] - blocks[floor].mean((2, 3), keepdims=True)
    symmetric = abs((detail**3).mean()) < 0.25 * detail.std() ** 3
    most = np.inf if floor.mean() > 0.7 and symmetric else _STRONGEST**2
    return float(np.sqrt(excess)) if 0.5 < excess < most else 0.0


def _usable_blocks(
    y: Float[np.ndarray, "h w c"], visible: Bool[np.ndarray, "h w"] | None
) -> Float[np.ndarray, "blocks c side side"]:
    """In grey levels, those that are not hidden, clipped or perfectly flat."""
    if min(y.shape[:2]) < _SIDE:
        return np.empty((0, y.shape[-1], _SIDE, _SIDE))
    stride = max(_SIDE // 2, int(np.sqrt(y[..., 0].size / _BLOCKS)))
    blocks = 255 * sliding_window_view(y, (_SIDE, _SIDE), (0, 1))[::stride, ::stride].astype(np.float32)
    usable = (((blocks <= 0) | (blocks >= 255)).mean((2, 3, 4)) < 0.02) & (np.ptp(blocks, axis=(3, 4)).max(2) > 0)
    if visible is not None:
        usable &= sliding_window_view(visible, (_SIDE, _SIDE))[::stride, ::stride].all((2, 3))
    return np.asarray(blocks[usable])
