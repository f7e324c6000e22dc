"""Measuring how far ready-made pairs lie from the grid on which they are scored."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage
from skimage.filters import window
from skimage.registration import phase_cross_correlation

from udke_jax.degradation.resample import bicubic
from udke_jax.evaluation.metrics import luma
from udke_jax.evaluation.protocols import GRIDS

if TYPE_CHECKING:
    from jaxtyping import Float

    from udke_jax.evaluation.cases import Picture, TestSet

SIDE = 160  # LR pixels from the middle of each picture.
SAMPLE = 12  # Pairs that are measured.
VISIBLE = 0.3  # HR pixels. The nearest two grids, at x2, are 0.5 apart.


def pair_shift(truth: Picture, low: Picture, scale: int, offset: float) -> Float[np.ndarray, " 2"] | None:
    """LR pixel i lies at `scale * i + offset + shift`, down and right. None if there is too little detail to tell."""
    top, left = (max(n - SIDE, 0) // 2 for n in low.shape[:2])
    low = low[top : top + SIDE, left : left + SIDE]
    truth = truth[top * scale : (top + SIDE) * scale, left * scale : (left + SIDE) * scale]
    if min(low.shape[:2]) < 16:
        return None
    # This band is below LR's aliasing, and above the shading whose broad peak the window would pull towards 0.
    taper = np.outer(*(window("hann", n) for n in truth.shape[:2]))
    sharp, soft = (
        taper * ndimage.gaussian_laplace(plane - plane.mean(), scale)
        for plane in (luma(truth).astype(np.float64), luma(bicubic(low, scale, offset)).astype(np.float64))
    )
    if min(sharp.std(), soft.std()) < 1e-4 / scale**2:
        return None
    shift, error, _ = phase_cross_correlation(sharp, soft, upsample_factor=50, normalization=None)
    return shift if error < 0.8 else None  # Or the peak is chance: the correlation is below 0.6.


def set_shift(test_set: TestSet) -> Float[np.ndarray, " 2"] | None:
    """The median shift of a sample of the pairs."""
    shifts = []
    for case in test_set.cases[:: -(-len(test_set.cases) // SAMPLE)]:
        try:
            truth, low = case.load()
        except (ValueError, OSError):
            continue  # Scoring names it.
        if truth is None:
            return None
        if (shift := pair_shift(truth, low, test_set.scale, test_set.protocol.offset(test_set.scale))) is not None:
            shifts.append(shift)
    return np.median(shifts, 0) if shifts else None


def warning(test_set: TestSet, shift: Float[np.ndarray, " 2"]) -> str | None:
    """What to tell the user, if the shift is large enough to lower the scores."""
    if np.abs(shift).max() < VISIBLE:
        return None
    protocol, half = test_set.protocol, (test_set.scale - 1) / 2
    remedy = "no grid fits, so the pairs may not be registered"
    for name, grid in GRIDS.items():
        if np.abs(shift - (grid - protocol.grid) * half).max() < VISIBLE:
            remedy = f"they fit the {name} grid" + f", so pass --align {name}" * (protocol.name == "pairs")
    return (
        f"the LR pixels lie {shift[0]:+.2f} HR pixels down and {shift[1]:+.2f} right of the {protocol.grid_name} "
        f"grid, which lowers every score; {remedy}"
    )
