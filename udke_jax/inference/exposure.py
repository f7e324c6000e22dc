"""Showing measurements to a model that knows only photographs in [0, 1].

A window maps a range of values onto [0, 1]. The first holds the bulk of the picture, so that no outlier sets its
contrast. Wider ones follow, as in exposure bracketing, for whatever the first would clip, such as stars.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from udke_jax.inference.defects import take_out
from udke_jax.inference.grain import estimate_grain
from udke_jax.inference.noise import estimate_noise

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    Values = Float[np.ndarray, "h w c"]
    Mask = Bool[np.ndarray, "h w"]

_SAMPLES = 500_000
_PHOTO_CONTRAST = 0.25  # The share of [0, 1] that a picture must span to need no window.
_BULK = (0.1, 0.8)  # Where the first window puts the bulk: sharpening overshoots on both sides.
_PEAKS = (0.03, 0.3)  # Where the others put theirs: a star is several times as high without its blur.
_NOISE = 6.0  # In grey levels. An empty sky is stretched no further than this.
_BRACKET = 16  # The ratio of the two widest windows.
_SPECK = 4  # Pixels.


class Window(NamedTuple):
    low: Float[np.ndarray, " c"]
    span: float

    def show(self, values: Values) -> Values:
        return values if self is WHOLE else ((values - self.low) / self.span).clip(0, 1).astype(np.float32)

    def undo(self, shown: Values) -> Values:
        return shown if self is WHOLE else shown.astype(self.low.dtype) * self.span + self.low


WHOLE = Window(np.zeros(1, np.float32), 1.0)


class Exposure(NamedTuple):
    values: Values  # Without the defects.
    windows: list[Window]  # Narrowest first.
    noise: float  # The standard deviation, in the values' units.
    defects: Values | None = None  # What hot and dead pixels add to `values`.
    telling: int = 0  # The window in which the blur is best seen.
    grain: float = 0  # Smoothed noise, beside the white.

    @property
    def total_noise(self) -> float:
        return float(np.hypot(self.noise, self.grain))


def expose(values: Values, visible: Mask | None, noise: float | None, bounded: bool) -> Exposure:
    """Choose the windows, and estimate the noise unless it is given. If `bounded`, only noise leaves [0, 1]."""
    sample = _sample(values, visible)
    first, low, middle, high, last = np.quantile(sample, (0.01, 0.05, 0.5, 0.95, 0.99), axis=0)
    if _is_photograph(values, first.min(), middle.mean(), last.max(), bounded):
        return Exposure(values, [WHOLE], estimate_noise(values, visible) / 255 if noise is None else noise)
    if not 0 < 4 * (high - low).max() < (last - first).max():  # Else more than one pixel in a hundred is an outlier.
        low, high = first, last
    slack = (high - low).max() / 2
    low, high = low - slack, high + slack
    # On a perfectly even ground, anything large and sharp is a drawing.
    values, defects = take_out(values, (values < low) | (values > high), np.inf if slack else _SPECK)
    lowest, highest = values.min((0, 1)), values.max((0, 1))
    if not (full := float((highest - lowest).max())):
        flat = Window(lowest - (span := float(np.abs(lowest).max()) or 1.0) / 2, span)
        return Exposure(values, [flat], noise or 0.0, defects)

    low, high = np.maximum(low, lowest), np.minimum(high, highest)
    bulk = _placing(low, float((high - low).max()) or full, _BULK, values.dtype)
    if noise is None:
        noise = estimate_noise(bulk.show(values), visible) / 255 * bulk.span
    # A bulk that is only sky, or that clips most of what is in the picture, does not show the blur.
    empty = 255 * noise / _NOISE > bulk.span or full > 4 * bulk.span
    if 255 * noise / _NOISE > bulk.span:
        span = min(255 * noise / _NOISE, 100 * full)
        bulk = Window((low - _BULK[0] * span).astype(values.dtype), span)
    wider = [_placing(lowest, full, _PEAKS, values.dtype)]
    if wider[0].span > 2 * _BRACKET * bulk.span:
        wider.insert(0, _placing(low, full / _BRACKET, _PEAKS, values.dtype))
    windows = [bulk, *(window for window in wider if window.span > bulk.span)]
    return Exposure(values, windows, noise, defects, len(windows) - 1 if empty else 0)


def apart_from_grain(exposed: Exposure, visible: Mask | None, given: float | None) -> Exposure:
    """With a photograph's grain measured. A `given` level is that of all its noise, and the grain is part of it."""
    if exposed.windows[0] is not WHOLE or given == 0:
        return exposed
    white = exposed.noise if given is None else estimate_noise(exposed.values, visible) / 255
    grain = estimate_grain(exposed.values, 255 * white, visible) / 255
    if given is not None and grain:
        grain = min(grain, np.sqrt(max(given**2 - white**2, 0)))
        exposed = exposed._replace(noise=float(np.sqrt(max(given**2 - grain**2, 0))))
    return exposed._replace(grain=grain)


def _placing(low: np.ndarray, extent: float, place: tuple[float, float], dtype: np.dtype) -> Window:
    span = extent / (place[1] - place[0])
    return Window((low - place[0] * span).astype(dtype), span)


def _sample(values: Values, visible: Mask | None) -> Float[np.ndarray, "n c"]:
    stride = 1 + int(np.sqrt(values[..., 0].size / _SAMPLES))
    sample = values[::stride, ::stride].reshape(-1, values.shape[-1])
    shown = None if visible is None else visible[::stride, ::stride].ravel()
    return (sample[shown] if shown is not None and shown.any() else sample).astype(np.float64)


def _is_photograph(values: Values, low: float, middle: float, high: float, bounded: bool) -> bool:
    """Whether it fills [0, 1] as the model's training pictures did, or has nothing between the 8-bit levels."""
    lowest, highest = values.min(), values.max()
    if not bounded and (lowest < 0 or highest > 1):
        return False
    if high - low >= _PHOTO_CONTRAST and middle - low >= 0.1 * (high - low):
        return True
    return not 0 < highest < 1 / 256 and is_eight_bit(values)


def is_eight_bit(values: Values) -> bool:
    strips = (255 * values[top : top + 32] for top in range(0, len(values), 32))
    return all(np.abs(strip - np.rint(strip)).max() < 1e-4 for strip in strips)
