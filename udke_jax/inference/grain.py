"""Measuring smoothed noise, such as a camera leaves, which an estimate of white noise overlooks."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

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
    if len(power := _powers(y, visible)) < 25:
        return 0.0
    radius, energy = _RADIUS[_INNER], power.sum(1)
    rings = np.abs(_RADIUS[..., None] - radius) < 1
    rings[0, 0] = radius < 3
    rings[0, 1] = rings[1, 0] = rings[1, 1] = rings[0, 0]
    floor = energy <= np.quantile(energy, 0.08)
    for _ in range(4):  # Take in the blocks that noise of the spectrum found so far would explain.
        spectrum = rings @ power[floor].mean(0) / rings.sum(-1)
        total, spread = spectrum[_INNER].sum(), np.sqrt(2 * np.square(spectrum[_INNER]).sum())
        floor = energy <= total + 2 * spread
    if floor.sum() < max(20, 0.12 * len(floor)) or energy[floor].std() > 1.25 * spread:
        return 0.0
    coarse, fine, finest = (spectrum[(a < _RADIUS) & (b >= _RADIUS)].mean() for a, b in ((2, 4), (4, 7), (11, 16)))
    uneven = np.log(power[floor].mean(0) / spectrum[_INNER] + 1e-6)[radius < 9].std()
    excess = spectrum.mean() - white**2 - 1 / 12
    if coarse > 4.5 * fine or fine < 4 * finest or uneven > 0.15 + 2 / np.sqrt(floor.sum()):
        return 0.0
    most = np.inf if floor.mean() > 0.7 else _STRONGEST**2
    return float(np.sqrt(excess)) if 0.5 < excess < most else 0.0


def _powers(y: Float[np.ndarray, "h w c"], visible: Bool[np.ndarray, "h w"] | None) -> Float[np.ndarray, "blocks n"]:
    """The squared DCT coefficients of blocks that are not hidden, clipped or perfectly flat."""
    if min(y.shape[:2]) < _SIDE:
        return np.empty((0, 0))
    stride = max(_SIDE // 2, int(np.sqrt(y[..., 0].size / _BLOCKS)))
    blocks = 255 * sliding_window_view(y, (_SIDE, _SIDE), (0, 1))[::stride, ::stride].astype(np.float32)
    usable = (((blocks <= 0) | (blocks >= 255)).mean((2, 3, 4)) < 0.02) & (np.ptp(blocks, axis=(3, 4)).max(2) > 0)
    if visible is not None:
        usable &= sliding_window_view(visible, (_SIDE, _SIDE))[::stride, ::stride].all((2, 3))
    return np.asarray(np.square(_WAVES @ blocks[usable] @ _WAVES.T).mean(1)[:, _INNER])
