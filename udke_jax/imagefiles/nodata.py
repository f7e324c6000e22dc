"""Finding the samples that stand for no measurement, and the range of the others."""

import numpy as np
from jaxtyping import Bool, Shaped

from udke_jax.imagefiles.picture import Pixels, is_fraction

Mask = Bool[np.ndarray, "h w c"]
_CUSTOMARY = (-999, -9999, -32767, -99999, -999999)
_HUGE = 1e30  # No measurement lies beyond this, so -3.4e38 and netCDF's 9.97e36 count as infinite.


def undeclared(pixels: Pixels) -> float | None:
    """A customary fill value that lies well apart from all the data. It is a reason to ask, and is never assumed."""
    if is_fraction(pixels):
        return None
    missing = find(pixels, None)
    values = pixels if missing is None else pixels[~missing]
    if not values.size:
        return None
    limits = np.finfo(pixels.dtype) if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype)
    for end in (values.min(), values.max()):
        value = float(end)
        # The top of a 16-bit type is a saturated pixel, which did measure something.
        if value in _CUSTOMARY or (end in (limits.min, limits.max) and (value < -255 or value > 65535)):
            rest = values[values != end]
            if rest.size and np.abs(rest.astype(float) - value).min() > abs(value) / 2:
                return value
    return None


def find(pixels: Shaped[np.ndarray, "*shape"], value: float | None) -> Bool[np.ndarray, "*shape"] | None:
    """Where the samples are `value`, NaN or infinite; None if nowhere."""
    if pixels.dtype.kind != "f":
        missing = None if value is None else pixels == value
    else:
        with np.errstate(over="ignore"):  # A float32 file's value is often written with the digits of a float64.
            missing = ~(np.abs(pixels) <= min(_HUGE, float(np.finfo(pixels.dtype).max)))
            if value is not None:
                missing |= pixels == pixels.dtype.type(value)
    return missing if missing is not None and missing.any() else None


def black_and_white(pixels: Pixels, missing: Mask | None) -> tuple[float, float]:
    """The range of an 8- or 16-bit unsigned type. For any other, 0 to 1, widened to hold the data."""
    if is_fraction(pixels):
        return 0.0, float(np.iinfo(pixels.dtype).max)
    known = True if missing is None else ~missing
    return float(pixels.min(initial=0, where=known)), float(pixels.max(initial=1, where=known))
