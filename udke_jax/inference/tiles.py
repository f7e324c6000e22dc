"""Cutting a picture into a few fixed shapes, so that a new size seldom means a new compilation."""

from __future__ import annotations

import math
from itertools import pairwise, product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float

TILE = 256  # LR pixels.
HALO = 16  # LR pixels at a tile's inner edge that are computed and thrown away.
TIGHT_HALO = 12
SMALLEST = 64
STEP = 8  # Tiles start on multiples of this, so that the U-Nets' strides see the same grid in each.
_SIDES = (48, 80, 128, 160, 256, 384, 512)
_TIGHT_SIDES = (48, 80, 128, 160, 192, 224, 256, 384, 512)
_VIEW_SIDES = (12, 24, 48, 64, 96)
_VIEW_COUNTS = (2, 4, 6, 10, 16)


class Span(NamedTuple):
    """Along one axis: a tile covers `start` to `start + size`, and supplies `first` to `last`."""

    start: int
    size: int
    first: int
    last: int


def spans(length: int, tile: int, tight: bool = False) -> list[Span]:
    """Equal tiles of at most `tile` pixels. The last may reach past the end."""
    tile -= tile % STEP
    halo, sides = (TIGHT_HALO, _TIGHT_SIDES) if tight else (HALO, _SIDES)
    count = max(1, math.ceil((length - 2 * halo) / (tile - 2 * halo)))
    needed = (length + 2 * halo * (count - 1)) / count
    size = min(tile, next((side for side in sides if side >= needed), math.ceil(needed / 128) * 128))
    final = max(0, math.ceil((length - size) / STEP) * STEP)
    starts = [min(i * (size - 2 * halo), final) for i in range(count)]
    cuts = [0, *((a + size + b) // 2 for a, b in pairwise(starts)), length]
    return [Span(start, size, *cut) for start, cut in zip(starts, pairwise(cuts), strict=True)]


def cut(y: Float[np.ndarray, "h w c"], rows: Span, columns: Span) -> Float[np.ndarray, "rows columns c"]:
    piece = y[rows.start : rows.start + rows.size, columns.start : columns.start + columns.size]
    return np.pad(piece, ((0, rows.size - piece.shape[0]), (0, columns.size - piece.shape[1]), (0, 0)), "symmetric")


def views_shape(height: int, width: int) -> tuple[int, int]:
    """The number and the side of the crops that stand for a picture when its kernel is estimated."""
    side = max((side for side in _VIEW_SIDES if side <= min(height, width)), default=_VIEW_SIDES[0])
    needed = math.ceil(height / side) * math.ceil(width / side)
    return next((count for count in _VIEW_COUNTS if count >= needed), _VIEW_COUNTS[-1]), side


def views(y: Float[np.ndarray, "h w c"], count: int, side: int) -> Float[np.ndarray, "count side side c"]:
    """Crops that cover the picture, or the most detailed ones if it takes more than `count` to."""
    y = np.pad(y, [*((0, max(side - n, 0)) for n in y.shape[:2]), (0, 0)], "edge") if min(y.shape[:2]) < side else y
    grid = np.array([math.ceil(n / side) for n in y.shape[:2]])
    while grid.prod() < count:
        grid[np.argmax(np.array(y.shape[:2]) / grid)] += 1
    corners = (np.linspace(0, n - side, m).round().astype(int) for n, m in zip(y.shape, grid, strict=False))
    crops = [y[top : top + side, left : left + side] for top, left in product(*corners)]
    return np.stack(sorted(crops, key=_detail, reverse=True)[:count])


def _detail(crop: Float[np.ndarray, "h w c"]) -> float:
    coarse = crop[::2, ::2, crop.shape[-1] // 2]
    return float(np.square(np.diff(coarse, axis=0)).sum() + np.square(np.diff(coarse, axis=1)).sum())
