"""A quick test for blur that is wider than the enlarging models' kernels. It needs no model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from udke_jax.inference import crops

if TYPE_CHECKING:
    from jaxtyping import Float

_SHORT, _LONG = 2, 16  # Pixels.
_STEEP = 0.4  # Most shake of over 10 pixels falls below this, and 2% of sharp photos do.
_FAINT = 0.1  # With less contrast, there is no edge to judge by.


def is_wide(y: Float[np.ndarray, "h w c"]) -> bool:
    """Whether even the steepest edges climb only a small part of the picture's contrast in a short step."""
    if min(y.shape[:2]) < 4 * _LONG:
        return False
    grey, shares = ndimage.gaussian_filter(crops.pooled(y).mean(-1), 0.6, axes=(1, 2)), []
    for direction in np.array([(0, 1), (1, 0), (1, 1), (1, -1)]):
        length = np.hypot(*direction)
        short, long = (_largest_rise(grey, steps * direction) for steps in (_SHORT, round(_LONG / length)))
        if long > _FAINT:
            shares.append(short / long / length**0.7)
    return len(shares) == 4 and bool(np.mean(shares) < _STEEP)


def _largest_rise(grey: Float[np.ndarray, "count rows columns"], step: np.ndarray) -> float:
    return float(np.quantile(np.abs(grey - np.roll(grey, step, (1, 2)))[:, _LONG:-_LONG, _LONG:-_LONG], 0.999))
