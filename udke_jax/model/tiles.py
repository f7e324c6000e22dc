"""Cutting a picture into tiles of a few fixed shapes, so that a new size seldom means a new compilation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

# All lengths are in LR pixels.
TILE = 256
SMALLEST, LARGEST = 64, 1024
HALO = 16  # At a tile's inner edge, so many pixels are computed and thrown away.
STEP = 8  # Tiles start on multiples of this, so that the U-Nets' strides see the same grid in each.
_SIDES = (48, 80, 128, 160, 256, 384, 512)
_SMALL_SIDE, _LARGE_PICTURE = 144, 2_000_000
_WIDE_SIDES = (192, 320, 448, 640)


class Span(NamedTuple):
    """Along one axis: a tile covers `start` to `start + size`, and supplies `first` to `last`."""

    start: int
    size: int
    first: int
    last: int


Tile = tuple[Span, ...]


class Canvas(NamedTuple):
    """The array that a model runs on, and how a picture is spread over several of them."""

    sides: tuple[int, ...]
    room: tuple[int, ...]  # The part that a tile may fill.
    halo: int = 0
    border: int = 0  # The picture is mirrored by so much before it is cut.

    def tiles(self, shape: tuple[int, ...]) -> list[Tile]:
        """Equal tiles over a picture of this shape and its border. The last may reach past the end."""
        return list(product(self._spans(shape[0], self.room[0]), self._spans(shape[1], self.room[1])))

    def _spans(self, length: int, size: int) -> list[Span]:
        length += 2 * self.border
        final = max(0, rounded_up(length - size))
        starts = [min(i * (size - 2 * self.halo), final) for i in range(_count(length, size, self.halo))]
        cuts = [self.border, *((a + size + b) // 2 for a, b in pairwise(starts)), length - self.border]
        return [Span(start, size, *cut) for start, cut in zip(starts, pairwise(cuts), strict=True)]


def fitting(shape: tuple[int, ...], tile: int, halo: int, border: int = 0) -> Canvas:
    """The least canvas that needs no more tiles than one of side `tile` would, or than the halo allows."""
    tile = max(tile - tile % STEP, 4 * halo)

    def side(length: int) -> int:
        # Small tiles waste little on a narrow halo, so one program can serve all but the largest pictures.
        if halo < HALO and math.prod(shape[:2]) <= _LARGE_PICTURE:
            return min(tile, _SMALL_SIDE)
        if halo < HALO and tile <= TILE:
            return tile
        count = _count(length, tile, halo)
        needed = (length + 2 * halo * (count - 1)) / count
        return min(tile, next((side for side in _SIDES if side >= needed), math.ceil(needed / 128) * 128))

    sides = tuple(side(length + 2 * border) for length in shape[:2])
    return Canvas(sides, sides, halo, border)


def with_margin(shape: tuple[int, ...], blur: int) -> Canvas:
    """The square canvas that wastes least, among those that leave an unobserved margin as wide as the blur."""
    halo = rounded_up(blur // 2 + 12)
    sides = [side for side in _WIDE_SIDES if side >= 4 * blur] or [320 * math.ceil(blur / 80)]
    rooms = {side: (side - blur - 4) // STEP * STEP for side in sides}
    areas = {side: math.prod(side * _count(n, room, halo) for n in shape[:2]) for side, room in rooms.items()}
    side = min(areas, key=areas.__getitem__)
    return Canvas((side, side), (rooms[side], rooms[side]), halo)


def rounded_up(length: float) -> int:
    return math.ceil(length / STEP) * STEP


def _count(length: int, size: int, halo: int) -> int:
    return 1 if length <= size else math.ceil((length - 2 * halo) / (size - 2 * halo))


def with_border(y: Shaped[np.ndarray, "h w c"], border: int) -> Shaped[np.ndarray, "rows columns c"]:
    return np.pad(y, [(border, border), (border, border), (0, 0)], "symmetric") if border else y


def cut(y: Shaped[np.ndarray, "h w c"], tile: Tile) -> Shaped[np.ndarray, "rows columns c"]:
    rows, columns = tile
    return y[rows.start : rows.start + rows.size, columns.start : columns.start + columns.size]


def padded(y: Shaped[np.ndarray, "h w c"], sides: Sequence[int]) -> Shaped[np.ndarray, "rows columns c"]:
    return np.pad(y, ((0, sides[0] - y.shape[0]), (0, sides[1] - y.shape[1]), (0, 0)), "symmetric")
