"""How hard a picture was compressed as JPEG, from its pixels or from its file's table."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

# The example quantisation tables of ITU-T T.81, annex K, which most encoders scale.
LUMA_STEPS = np.array(
    [
        [16, 11, 10, 16, 24, 40, 51, 61],
        [12, 12, 14, 19, 26, 58, 60, 55],
        [14, 13, 16, 24, 40, 57, 69, 56],
        [14, 17, 22, 29, 51, 87, 80, 62],
        [18, 22, 37, 56, 68, 109, 103, 77],
        [24, 35, 55, 64, 81, 104, 113, 92],
        [49, 64, 78, 87, 103, 121, 120, 101],
        [72, 92, 95, 98, 112, 100, 103, 99],
    ],
    np.float32,
)
YCBCR = np.array([[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]], np.float32)
DCT = (np.cos(np.outer(np.arange(8), np.arange(8) + 0.5) * np.pi / 8) / 2).astype(np.float32)
DCT[0] /= np.sqrt(2)

_LOW = ([0, 1, 1, 0, 2, 2, 1], [1, 0, 1, 2, 0, 1, 2])  # The DCT coefficients that most often survive.
_MIDDLE = np.nonzero((LUMA_STEPS >= 19) & (LUMA_STEPS <= 62))  # From quality 95 up, only these have steps above 1.


def of_table(steps: Float[np.ndarray, "8 8"] | None) -> float:
    """The multiplier that comes nearest to a file's own table, where the loss is greatest."""
    if steps is None:
        return 0.0
    part = _LOW if np.median(steps[_LOW]) > 1 else _MIDDLE
    return float(min(np.median(steps[part] / LUMA_STEPS[part]), 1.5))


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
    if not np.median(ratios):
        middle = [_step(found[:, u, v]) / LUMA_STEPS[u, v] for u, v in zip(*_MIDDLE, strict=True)]
        ratios = [ratio for ratio in middle if 0 < ratio < 0.25]
        ratios = ratios if len(ratios) >= 4 else [0]
    return float(min(np.median(ratios), 1.5))


def _step(values: Float[np.ndarray, " blocks"]) -> float:
    """The spacing of the lattice that the non-zero values lie on, or 0."""
    values = values[np.abs(values) > 1.2]
    if len(values) < 12:
        return 0.0
    steps = np.arange(2, 65)
    near = np.abs(values) > steps[:, None] / 2
    fit = (np.cos(2 * np.pi * values / steps[:, None]) * near).mean(1)
    chance = 0.15 + 2.5 / np.sqrt(len(values))
    return float(steps[fit.argmax()]) if fit.max() > chance else 0.0
