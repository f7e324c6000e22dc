"""Finding the samples that stand for no measurement, and the range of the others."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from udke_jax.imagefiles.picture import is_fraction

if TYPE_CHECKING:
    from jaxtyping import Bool, Shaped

_CUSTOMARY = (-999, -9999, -32767, -99999, -999999)
_HUGE = 1e30  # Fill values such as -3.4e38 and netCDF's 9.97e36 lie beyond this, and no measurement does.


def undeclared(pixels: Shaped[np.ndarray, "h w c"]) -> float | None:
    """A customary fill value that the file uses without saying so. It must lie well apart from all the data."""
    if is_fraction(pixels):
        return None
    values = pixels[np.isfinite(pixels)]
    if not values.size:
        return None
    limits = np.finfo(pixels.dtype) if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype)
    for end in (values.min(), values.max()):
        value = float(end)
        if abs(value) > _HUGE:
            return value
        if value in _CUSTOMARY or (abs(value) > 255 and end in (limits.min, limits.max)):
            rest = values[values != end]
            if rest.size and min(abs(value - float(rest.min())), abs(value - float(rest.max()))) > abs(value) / 2:
                # The top of a 16-bit type is a saturated pixel, which did measure something.
                return None if value in (32767, 65504) else value
    return None


def find(pixels: Shaped[np.ndarray, "h w c"], value: float | None) -> Bool[np.ndarray, "h w c"] | None:
    """Where the samples are `value`, NaN or infinite; None if nowhere."""
    if pixels.dtype.kind != "f":
        missing = None if value is None else pixels == value
    else:
        with np.errstate(over="ignore"):  # A float32 file's value is often written with the digits of a float64.
            missing = ~(np.abs(pixels) <= min(_HUGE, float(np.finfo(pixels.dtype).max)))
            if value is not None:
                missing |= pixels == pixels.dtype.type(value)
    return missing if missing is not None and missing.any() else None


def black_and_white(
    pixels: Shaped[np.ndarray, "h w c"], missing: Bool[np.ndarray, "h w c"] | None
) -> tuple[float, float]:
    """The range of an 8- or 16-bit unsigned type. For any other, 0 to 1, widened to hold the data."""
    if is_fraction(pixels):
        return 0.0, float(np.iinfo(pixels.dtype).max)
    known = True if missing is None else ~missing
    return float(pixels.min(initial=0, where=known)), float(pixels.max(initial=1, where=known))
