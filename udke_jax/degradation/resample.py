"""Cubic upsampling onto a chosen pixel grid."""

from __future__ import annotations

import operator
from functools import reduce
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Array

Picture = TypeVar("Picture", np.ndarray, "Array")


def cubic(t: np.ndarray, a: float = -0.5) -> np.ndarray:
    """Keys' interpolation kernel. MATLAB and Pillow use a = -0.5; PyTorch and OpenCV use -0.75."""
    t = np.abs(t)
    return np.where(t < 1, ((a + 2) * t - a - 3) * t * t + 1, np.where(t < 2, a * (t - 1) * (t - 2) ** 2, 0))


def bicubic(y: Picture, scale: int, offset: float = 0, a: float = -0.5, mode: str = "edge") -> Picture:
    """Enlarge `(..., h, w, c)`, whose pixel i lies at HR position `scale * i + offset`. `mode` is `np.pad`'s.

    A NumPy array is enlarged by NumPy, which spares a compilation for each size of picture.
    """
    positions = (np.arange(scale) - offset) / scale
    reach = 2 + int(np.abs(positions).max())
    weights = cubic(positions - np.arange(-reach, reach + 1)[:, None], a).astype(y.dtype)
    out: Any = y
    for axis in (y.ndim - 3, y.ndim - 2):
        widths = [(reach, reach) if i == axis else (0, 0) for i in range(y.ndim)]
        before: list[slice] = [slice(None)] * axis
        padded = out.__array_namespace__().pad(out, widths, mode)
        terms = (
            padded[(*before, slice(tap, tap + y.shape[axis]), None)] * row.reshape(-1, *[1] * (y.ndim - axis - 1))
            for tap, row in enumerate(weights)
            if row.any()
        )
        out = reduce(operator.add, terms).reshape(*out.shape[:axis], -1, *out.shape[axis + 1 :])
    return out
