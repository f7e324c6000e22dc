"""Cutting a picture into a few fixed shapes, so that a new size seldom means a new compilation."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from collections.abc import Sequence

    from jaxtyping import Shaped


TILE = 256  # LR pixels.
HALO = 16  # LR pixels at a tile's inner edge that are computed and thrown away.
SMALLEST = 64
_CANVASES = (192, 320, 448, 640)  # For deblurring. Each is compiled once.
STEP = 8  # Tiles start on multiples of this, so that the U-Nets' strides see the same grid in each.
_SIDES = (48, 80, 128, 160, 256, 384, 512)
_SMALL_SIDE, _LARGE_PICTURE = 144, 2_000_000


class Span(NamedTuple):
    """Along one axis: a tile covers `start` to `start + size`, and supplies `first` to `last`."""

    start: int
    size: int
    first: int
    last: int


def largest_side(shape: tuple[int, ...], tile: int, halo: int) -> int:
    """A model with a narrow halo loses little on small tiles, so one program serves all but the largest pictures."""
    return min(tile, _SMALL_SIDE) if halo < HALO and math.prod(shape) <= _LARGE_PICTURE else tile


def spans(length: int, tile: int, halo: int = HALO, border: int = 0) -> list[Span]:
    """Equal tiles over the picture and its border: of `tile` pixels, or under a full halo the least that will do.

    The last may reach past the end.
    """
    tile = tile - tile % STEP
    if halo < HALO:
        return _spaced(length + 2 * border, tile, halo, border)
    count = _count(length + 2 * border, tile, halo)
    needed = (length + 2 * border + 2 * halo * (count - 1)) / count
    size = min(tile, next((side for side in _SIDES if side >= needed), math.ceil(needed / 128) * 128))
    return _spaced(length + 2 * border, size, halo, border)


def with_margin(shape: tuple[int, ...], blur: int) -> tuple[tuple[int, int], list[list[Span]]]:
    """The square canvas that wastes least, and tiles that leave an unobserved margin on it as wide as the blur."""
    halo = math.ceil((blur // 2 + 12) / STEP) * STEP
    sides = [side for side in _CANVASES if side >= 4 * blur] or [320 * math.ceil(blur / 80)]
    rooms = {side: (side - blur - 4) // STEP * STEP for side in sides}
    side = min(rooms, key=lambda side: math.prod(side * _count(n, rooms[side], halo) for n in shape))
    return (side, side), [_spaced(n, rooms[side], halo) for n in shape]


def _count(length: int, size: int, halo: int) -> int:
    return max(1, math.ceil((length - 2 * halo) / (size - 2 * halo)))


def _spaced(length: int, size: int, halo: int, border: int = 0) -> list[Span]:
    final = max(0, math.ceil((length - size) / STEP) * STEP)
    starts = [min(i * (size - 2 * halo), final) for i in range(_count(length, size, halo))]
    cuts = [border, *((a + size + b) // 2 for a, b in pairwise(starts)), length - border]
    return [Span(start, size, *cut) for start, cut in zip(starts, pairwise(cuts), strict=True)]


def with_border(y: Shaped[np.ndarray, "h w c"], border: int) -> Shaped[np.ndarray, "rows columns c"]:
    return np.pad(y, [(border, border), (border, border), (0, 0)], "symmetric") if border else y


def cut(y: Shaped[np.ndarray, "h w c"], rows: Span, columns: Span) -> Shaped[np.ndarray, "rows columns c"]:
    return y[rows.start : rows.start + rows.size, columns.start : columns.start + columns.size]


def padded(y: Shaped[np.ndarray, "h w c"], sides: Sequence[int]) -> Shaped[np.ndarray, "rows columns c"]:
    return np.pad(y, ((0, sides[0] - y.shape[0]), (0, sides[1] - y.shape[1]), (0, 0)), "symmetric")
