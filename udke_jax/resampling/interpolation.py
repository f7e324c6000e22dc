"""Interpolation filters, bicubic enlargement, and shifts by a fraction of a pixel."""

from __future__ import annotations

import operator
from functools import reduce
from typing import TYPE_CHECKING, Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import ndimage

if TYPE_CHECKING:
    from jaxtyping import Array


Picture = TypeVar("Picture", np.ndarray, "Array")
_LOBES = 6


def cubic(t: np.ndarray, a: float = -0.5) -> np.ndarray:
    """Keys' interpolation kernel. MATLAB and Pillow use a = -0.5; PyTorch and OpenCV use -0.75."""
    t = np.abs(t)
    return np.where(t < 1, ((a + 2) * t - a - 3) * t * t + 1, np.where(t < 2, a * (t - 1) * (t - 2) ** 2, 0))


def lanczos(t: np.ndarray, lobes: int = 3) -> np.ndarray:
    return np.sinc(t) * np.sinc(t / lobes) * (np.abs(t) < lobes)


def windowed_sinc(t: np.ndarray) -> np.ndarray:
    """Long enough to keep restored detail."""
    return lanczos(t, _LOBES)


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


def shift(images: Picture, offset: tuple[float, float]) -> Picture:
    """Move the content of `(..., h, w, c)` down and right by a windowed sinc, repeating the edges."""
    out: Any = images
    for axis, amount in zip((images.ndim - 3, images.ndim - 2), offset, strict=True):
        if abs(amount) <= 1e-3:
            continue
        reach = _LOBES + int(abs(amount))
        weights = windowed_sinc(np.arange(-reach, reach + 1) + amount)
        weights /= weights.sum()
        if isinstance(out, np.ndarray):
            out = ndimage.correlate1d(out, weights, axis, mode="nearest")
            continue
        padded = jnp.pad(out, [(reach, reach) if i == axis else (0, 0) for i in range(out.ndim)], "edge")
        taps = [(tap, float(weight)) for tap, weight in enumerate(weights) if abs(weight) > 1e-9]
        out = reduce(operator.add, (w * lax.slice_in_dim(padded, t, t + out.shape[axis], axis=axis) for t, w in taps))
    return out
