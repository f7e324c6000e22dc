"""From a factor, a size or a region to the grid of the output."""

from __future__ import annotations

import dataclasses
from numbers import Integral, Real
from typing import TYPE_CHECKING

import numpy as np

from udke_jax.inference import tiles
from udke_jax.inference.choices import LARGEST_SCALE
from udke_jax.io.grid import Axis, Grid

if TYPE_CHECKING:
    from collections.abc import Sequence

MARGIN = 32  # Input pixels around a region that are restored with it, so that it comes out as in the whole picture.


@dataclasses.dataclass(frozen=True)
class Framing:
    """What was asked for. Making one checks what can be checked without a picture."""

    scale: float | None = None
    width: int | None = None
    height: int | None = None
    region: Sequence[int] | None = None
    align: str = "center"

    def __post_init__(self) -> None:
        if sum(value is not None for value in (self.scale, self.width, self.height)) > 1:
            raise ValueError("give only one of scale, width and height; the picture keeps its proportions")
        if self.scale is not None and not (_is(self.scale, Real) and 1 <= self.scale <= LARGEST_SCALE):
            raise ValueError(f"unsupported scale {self.scale!r}: it must be a number from 1 to {LARGEST_SCALE}")
        for name, size in (("width", self.width), ("height", self.height)):
            if size is not None and not (_is(size, Integral) and size > 0):
                raise ValueError(f"{name} is {size!r}, but must be a positive whole number of pixels")
        if (box := self.region) is not None:
            whole = np.shape(box) == (4,) and all(_is(n, Integral) for n in box)
            if not whole or min(box[:2]) < 0 or min(box[2:]) < 1:
                raise ValueError(f"region is {box!r}, but must be X, Y, W, H in whole pixels, from 0, 0, 1, 1 up")

    def box(self, height: int, width: int) -> tuple[int, int, int, int]:
        """Left, top, width and height of the part to restore."""
        x, y, w, h = (0, 0, width, height) if self.region is None else map(int, self.region)
        if x + w > width or y + h > height:
            raise ValueError(f"the region {x},{y},{w},{h} reaches outside the picture, which is {width}x{height}")
        return x, y, w, h

    def factor(self, height: int, width: int) -> float:
        """An int if it is whole."""
        *_, w, h = self.box(height, width)
        factor = float(self.width / w if self.width else self.height / h if self.height else self.scale or 2)
        if not 1 <= factor <= LARGEST_SCALE:
            name, size, old = ("width", self.width, w) if self.width else ("height", self.height, h)
            raise ValueError(
                f"a {name} of {size} is a scale of {factor:.3g}, but that must be from 1 to {LARGEST_SCALE}; "
                f"give a {name} from {old} to {LARGEST_SCALE * old}"
            )
        return int(factor) if factor.is_integer() else factor

    def grid(self, height: int, width: int) -> Grid:
        """As with ordinary resizers, the output covers its input exactly, whatever rounding did to its size."""
        (x, y, w, h), factor = self.box(height, width), self.factor(height, width)

        def axis(start: int, length: int) -> Axis:
            step = length / (size := round(length * factor))
            return Axis(start + (self.align == "corner") * (1 - step) / 2, step, size)

        return Grid(axis(y, h), axis(x, w))

    def context(self, height: int, width: int) -> tuple[slice, slice]:
        """The rows and columns that the model has to see."""
        x, y, w, h = self.box(height, width)
        rows, columns = (
            slice(max(start - MARGIN, 0) // tiles.STEP * tiles.STEP, min(start + length + MARGIN, end))
            for start, length, end in ((y, h, height), (x, w, width))
        )
        return rows, columns


def _is(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)
