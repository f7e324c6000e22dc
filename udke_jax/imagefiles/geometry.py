"""The size of a picture's pixels and their place on a map, and how both follow an enlargement."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:  # It would bring JAX, which reading a picture does not need.
    from udke_jax.resampling import Grid

PIXEL_SCALE, TIE_POINTS, MATRIX, KEYS, DOUBLES, NAMES, RPC = 33550, 33922, 34264, 34735, 34736, 34737, 50844
TYPES = {PIXEL_SCALE: "d", TIE_POINTS: "d", MATRIX: "d", KEYS: "H", DOUBLES: "d", NAMES: "s", RPC: "d"}
GDAL_METADATA, GDAL_NODATA = 42112, 42113
_PIXEL_IS_POINT = (1025, 0, 1, 2)
_METRES = {
    **dict.fromkeys(("inch", "inches", "in"), 0.0254),
    **dict.fromkeys(("m", "meter", "metre"), 1.0),
    **dict.fromkeys(("um", "\N{MICRO SIGN}m", "\N{GREEK SMALL LETTER MU}m", r"\u00B5m", "micron", "microns"), 1e-6),
    **{"km": 1e3, "cm": 1e-2, "mm": 1e-3, "nm": 1e-9, "\N{LATIN CAPITAL LETTER A WITH RING ABOVE}": 1e-10, "pm": 1e-12},
}
UNHELD = "cannot hold this resolution (pixel size); it is left out"
TIFF_UNITS = {1: "", 2: "inch", 3: "cm"}  # EXIF's too.


class Resolution(NamedTuple):
    x: float
    y: float
    unit: str  # Empty if only the pixels' shape is known.

    @classmethod
    def stated(cls, x: float, y: float, unit: str) -> Resolution | None:
        """None for the zeros, and the 1 by 1 without a unit, that writers put in when they do not know."""
        known = 0 < x < math.inf and 0 < y < math.inf and (unit or (x, y) != (1, 1))
        return cls(float(x), float(y), unit) if known else None

    def per(self, unit: str) -> Resolution | None:
        """The same in another unit, or None if this one's is no known length."""
        if self.unit not in _METRES:
            return None
        ratio = _METRES[unit] / _METRES[self.unit]
        return Resolution(self.x * ratio, self.y * ratio, unit)

    def for_tiff(self) -> tuple[Fraction, Fraction, int] | None:
        """The values of TIFF's and EXIF's three tags, or None if they cannot hold it."""
        same = self if self.unit in TIFF_UNITS.values() else self.per("cm")
        if same is None or not all(1e-9 < value < 2**32 - 1 for value in same[:2]):
            return None
        x, y = (Fraction(value).limit_denominator(int((2**32 - 1) / max(value, 1))) for value in (same.x, same.y))
        return x, y, next(code for code, unit in TIFF_UNITS.items() if unit == same.unit)

    def whole(self, unit: str, largest: int) -> tuple[int, int, bool] | None:
        """As whole numbers up to `largest`, and whether they are per `unit` or only give the pixels' shape."""
        if not self.unit:
            shape = Fraction(self.x / self.y).limit_denominator(1000)
            return (shape.numerator, shape.denominator, False) if 0 < shape.numerator <= largest else None
        same = self.per(unit)
        if same is None or not all(1 <= round(n) <= largest and abs(round(n) / n - 1) < 0.01 for n in same[:2]):
            return None
        return round(same.x), round(same.y), True


def move_geotiff(tags: dict[int, Any], grid: Grid) -> dict[int, Any]:
    """The tags for the output. Raises ValueError if they are malformed."""
    start, step, _ = np.transpose([grid.columns, grid.rows])
    from_centres = start + (step - 1) / 2  # Where raster position 0 is the middle of the first pixel, not its corner.
    if _PIXEL_IS_POINT in map(tuple, np.reshape(tags.get(KEYS, ()), (-1, 4))):
        start = from_centres
    moved = {tag: np.array(tags[tag], float).ravel() for tag in (PIXEL_SCALE, TIE_POINTS, MATRIX, RPC) if tag in tags}
    if TIE_POINTS in moved:
        points = moved[TIE_POINTS].reshape(-1, 6)
        if PIXEL_SCALE in moved and len(points) == 1:  # Many readers take this point for the corner, so it stays there.
            points[:, 3:5] += (start + (step - 1) * points[:, :2]) * moved[PIXEL_SCALE][:2] * (1, -1)
        else:
            points[:, :2] = (points[:, :2] - start) / step
    if PIXEL_SCALE in moved:
        moved[PIXEL_SCALE][:2] *= step
    if MATRIX in moved:
        matrix = moved[MATRIX].reshape(4, 4)
        matrix[:, 3] += matrix[:, :2] @ start
        matrix[:, :2] *= step
    if RPC in moved:  # A satellite's camera model: these are its offsets and scales of line and sample.
        model = moved[RPC].reshape(92)
        model[2:4] = ((model[2:4][::-1] - from_centres) / step)[::-1]
        model[7:9] /= step[::-1]
    return tags | {tag: tuple(values.tolist()) for tag, values in moved.items()}


def move_world_file(content: bytes, grid: Grid) -> bytes:
    """The output's world file. Its six numbers are the steps on the map for a column and for a row, and the place of
    the first pixel's centre. Raises ValueError if it has anything else.
    """
    text = content.decode("utf-16" if content.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    numbers = np.array(text.replace(",", ".").split(), float).reshape(3, 2)
    start, step, _ = np.transpose([grid.columns, grid.rows])
    numbers[2] += (start + (step - 1) / 2) @ numbers[:2]
    numbers[:2] *= step[:, None]
    return "".join(np.format_float_positional(number, trim="0") + "\n" for number in numbers.flat).encode()
