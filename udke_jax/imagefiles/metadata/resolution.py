"""How many pixels go to a unit of length."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

_METRES = {
    **dict.fromkeys(("inch", "inches", "in"), 0.0254),
    **dict.fromkeys(("m", "meter", "metre"), 1.0),
    **dict.fromkeys(("um", "\N{MICRO SIGN}m", "\N{GREEK SMALL LETTER MU}m", r"\u00B5m", "micron", "microns"), 1e-6),
    **{"km": 1e3, "cm": 1e-2, "mm": 1e-3, "nm": 1e-9, "\N{LATIN CAPITAL LETTER A WITH RING ABOVE}": 1e-10, "pm": 1e-12},
}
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


def lost(name: str) -> str:
    return f"{name} cannot hold this resolution (pixel size); it is left out, but TIFF would keep it"
