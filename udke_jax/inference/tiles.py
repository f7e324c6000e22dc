"""Cutting a picture into a few fixed shapes, so that a new size seldom means a new compilation."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Shaped


TILE = 256  # LR pixels.
HALO = 16  # LR pixels at a tile's inner edge that are computed and thrown away. With fewer, tiles have more sizes.
SMALLEST = 64
STEP = 8  # Tiles start on multiples of this, so that the U-Nets' strides see the same grid in each.
_SIDES = (48, 80, 128, 160, 256, 384, 512)
_TIGHT_SIDES = (48, 80, 128, 160, 192, 224, 256, 384, 512)


class Span(NamedTuple):
    """Along one axis: a tile covers `start` to `start + size`, and supplies `first` to `last`."""

    start: int
    size: int
    first: int
    last: int


def spans(length: int, tile: int, halo: int = HALO, border: int = 0) -> list[Span]:
    """Equal tiles of at most `tile` pixels, over the picture and its border. The last may reach past the end."""
    tile, length = tile - tile % STEP, length + 2 * border
    count = max(1, math.ceil((length - 2 * halo) / (tile - 2 * halo)))
    needed = (length + 2 * halo * (count - 1)) / count
    sides = _TIGHT_SIDES if halo < HALO else _SIDES
    size = min(tile, next((side for side in sides if side >= needed), math.ceil(needed / 128) * 128))
    final = max(0, math.ceil((length - size) / STEP) * STEP)
    starts = [min(i * (size - 2 * halo), final) for i in range(count)]
    cuts = [border, *((a + size + b) // 2 for a, b in pairwise(starts)), length - border]
    return [Span(start, size, *cut) for start, cut in zip(starts, pairwise(cuts), strict=True)]


def with_border(y: Shaped[np.ndarray, "h w c"], border: int) -> Shaped[np.ndarray, "rows columns c"]:
    return np.pad(y, [(border, border), (border, border), (0, 0)], "symmetric") if border else y


def cut(y: Shaped[np.ndarray, "h w c"], rows: Span, columns: Span) -> Shaped[np.ndarray, "rows columns c"]:
    piece = y[rows.start : rows.start + rows.size, columns.start : columns.start + columns.size]
    return np.pad(piece, ((0, rows.size - piece.shape[0]), (0, columns.size - piece.shape[1]), (0, 0)), "symmetric")
