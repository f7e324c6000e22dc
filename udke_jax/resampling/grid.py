"""Where the pixels of an output lie in its input, and resampling onto that grid in the picture's own precision."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from udke_jax.resampling.interpolation import cubic

_REACH = 3  # Of the widest filter.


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
        image, width = image.swapaxes(0, 1), max(axis.step, 1)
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
        image, edges = image.swapaxes(0, 1), _centres(axis) - axis.step / 2
        first = np.floor(edges + 1e-9).astype(int)
        share = ((first + 1 - edges) / axis.step).clip(0, 1).astype(image.dtype)[:, None, None]
        image = share * image.take(first, 0, mode="clip") + (1 - share) * image.take(first + 1, 0, mode="clip")
    return image


def _centres(axis: Axis) -> Float[np.ndarray, " size"]:
    return axis.start + axis.step * (np.arange(axis.size) + 0.5)
