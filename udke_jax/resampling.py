"""Interpolation: filters, bicubic enlargement, shifts by part of a pixel, and moving pictures between pixel grids."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Shaped
from scipy import ndimage

_REACH = 3  # Of the widest filter.


Picture = TypeVar("Picture", np.ndarray, "Array")
_LOBES = 6


def cubic(t: Any, a: float = -0.5) -> Any:
    """Keys' kernel, in NumPy or JAX. MATLAB and Pillow use a = -0.5; PyTorch and OpenCV use -0.75."""
    xp = t.__array_namespace__()
    t = abs(t)
    inner = ((a + 2) * t - a - 3) * t * t + 1
    outer = a * (t - 1) * (t - 2) ** 2
    return xp.where(t < 1, inner, xp.where(t < 2, outer, 0))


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
        phases = weights.reshape(*weights.shape, *[1] * (y.ndim - axis - 1))
        windows = (padded[(*before, slice(tap, tap + y.shape[axis]), None)] for tap in range(len(weights)))
        terms = (window * row for window, row in zip(windows, phases, strict=True) if row.any())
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


class Axis(NamedTuple):
    """Output pixel j covers the input from `start + step * j` to the next. Input pixel i covers i to i + 1."""

    start: float
    step: float
    size: int


class Grid(NamedTuple):
    rows: Axis
    columns: Axis

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.size, self.columns.size


def within(grid: Grid, top: int, left: int, scale: int = 1) -> Grid:
    """The same grid, counted in the pixels of a crop from `top` and `left` that was enlarged by `scale`."""
    rows, columns = (
        Axis((axis.start - start) * scale, axis.step * scale, axis.size)
        for axis, start in zip(grid, (top, left), strict=True)
    )
    return Grid(rows, columns)


def resample(
    image: Float[np.ndarray, "h w c"], grid: Grid, weight: Callable[[np.ndarray], np.ndarray] = cubic
) -> Float[np.ndarray, "height width c"]:
    """The filter widens where the grid is coarser than the picture. Edge pixels repeat outward."""
    from scipy import sparse  # Slow to import, and seldom needed.

    for axis in (grid.columns, grid.rows):
        image = image.swapaxes(0, 1)
        width = max(axis.step, 1)
        centres = _centres(axis)[:, None] - 0.5
        reach = math.ceil(_REACH * width)
        taps = np.floor(centres).astype(int) + np.arange(1 - reach, reach + 1)
        weights = weight((taps - centres) / width)
        weights = (weights / weights.sum(1, keepdims=True)).astype(image.dtype)
        places = np.arange(axis.size).repeat(2 * reach), taps.clip(0, len(image) - 1).ravel()
        matrix = sparse.csr_array((weights.ravel(), places), (axis.size, len(image)))
        image = (matrix @ image.reshape(len(image), -1)).reshape(axis.size, *image.shape[1:])
    return image


def nearest(image: Shaped[np.ndarray, "h w c"], grid: Grid) -> Shaped[np.ndarray, "height width c"]:
    """For each output pixel, the input pixel that its centre lies in."""
    rows, columns = (
        (_centres(axis) + 1e-9).astype(int).clip(0, length - 1) for axis, length in zip(grid, image.shape, strict=False)
    )
    return image[rows[:, None], columns]


def by_area(image: Float[np.ndarray, "h w c"], grid: Grid) -> Float[np.ndarray, "height width c"]:
    """Each input pixel as a square of even brightness, which keeps its flux and does not ring. For enlarging only."""
    for axis in (grid.columns, grid.rows):
        image = image.swapaxes(0, 1)
        edges = _centres(axis) - axis.step / 2
        first = np.floor(edges + 1e-9).astype(int)
        share = ((first + 1 - edges) / axis.step).clip(0, 1).astype(image.dtype)[:, None, None]
        image = share * image.take(first, 0, mode="clip") + (1 - share) * image.take(first + 1, 0, mode="clip")
    return image


def _centres(axis: Axis) -> Float[np.ndarray, " size"]:
    return axis.start + axis.step * (np.arange(axis.size) + 0.5)
