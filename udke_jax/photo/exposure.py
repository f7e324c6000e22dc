"""Exposure bracketing: showing measurements to a model that knows only photographs in [0, 1].

A bracket maps a range of values onto [0, 1]. The first holds the bulk of the picture, so that no outlier sets its
contrast. Wider ones follow, for whatever the first would clip, such as stars.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from udke_jax.estimators.noise import estimate_grain, estimate_noise
from udke_jax.photo.samples import fill_hidden

Values = Float[np.ndarray, "h w c"]
Mask = Bool[np.ndarray, "h w"]

_SAMPLES = 500_000
_PHOTO_CONTRAST = 0.25  # The share of [0, 1] that a picture must span to need no bracket.
_BULK = (0.1, 0.8)  # Where the first bracket puts the bulk: sharpening overshoots on both sides.
_PEAKS = (0.03, 0.3)  # Where the others put theirs: a star is several times as high without its blur.
_NOISE = 6.0  # In grey levels. An empty sky is stretched no further than this.
_RATIO = 16  # The ratio of the two widest brackets.
_SPECK = 4  # Pixels.


class Bracket(NamedTuple):
    low: Float[np.ndarray, " c"]
    span: float

    def show(self, values: Values) -> Values:
        return values if self is WHOLE else ((values - self.low) / self.span).clip(0, 1).astype(np.float32)

    def undo(self, shown: Values) -> Values:
        return shown if self is WHOLE else shown.astype(self.low.dtype) * self.span + self.low


WHOLE = Bracket(np.zeros(1, np.float32), 1.0)


class Exposure(NamedTuple):
    values: Values  # Without the defects.
    brackets: list[Bracket]  # Narrowest first.
    noise: float  # The standard deviation, in the values' units.
    defects: Values | None = None  # What hot and dead pixels add to `values`.
    clearest: int = 0  # The bracket in which the blur is best seen.
    grain: float = 0  # Smoothed noise, beside the white.
    eight_bit: bool = False  # A photograph with nothing between the 8-bit levels.

    @property
    def stretched(self) -> bool:
        return self.brackets[0] is not WHOLE

    @property
    def total_noise(self) -> float:
        return float(np.hypot(self.noise, self.grain))


def expose(values: Values, visible: Mask | None, noise: float | None, bounded: bool) -> Exposure:
    """Choose the brackets, and estimate the noise unless it is given. If `bounded`, only noise leaves [0, 1]."""

    def noise_in(bracket: Bracket) -> float:
        return estimate_noise(bracket.show(values), visible) / 255 * bracket.span if noise is None else noise

    first, low, middle, high, last = np.quantile(_sample(values, visible), (0.01, 0.05, 0.5, 0.95, 0.99), axis=0)
    # How much of the range the bulk takes, unless most of it is dark, as in a star field.
    contrast = last.max() - first.min()
    if middle.mean() - first.min() < 0.1 * contrast:
        contrast = 0
    positive = values.min() >= 0
    top = float(values.max())
    in_range = bounded or (positive and top <= 1)
    if in_range and (contrast >= _PHOTO_CONTRAST or (not 0 < top < 1 / 256 and is_eight_bit(values))):
        return Exposure(values, [WHOLE], noise_in(WHOLE), eight_bit=is_eight_bit(values))
    if positive and contrast > _PHOTO_CONTRAST * top:
        # Few photons make a noisy photograph, whose highest sample leaves headroom enough. Black must stay at 0: the
        # noise would otherwise be measured in the darkest parts, which have almost none.
        counts = Bracket(np.zeros(1, values.dtype), top)
        level = noise_in(counts)
        if 255 * level > _NOISE * top:
            return Exposure(values, [counts], level)

    if not 0 < 4 * (high - low).max() < (last - first).max():  # Else more than one pixel in a hundred is an outlier.
        low = first
        high = last
    slack = (high - low).max() / 2
    low -= slack
    high += slack
    # On a perfectly even background, anything large and sharp is a drawing.
    values, defects = take_out(values, (values < low) | (values > high), np.inf if slack else _SPECK)
    lowest = values.min((0, 1))
    highest = values.max((0, 1))
    full = float((highest - lowest).max())
    if not full:
        span = float(np.abs(lowest).max()) or 1.0
        return Exposure(values, [Bracket(lowest - span / 2, span)], noise or 0.0, defects)

    low = np.maximum(low, lowest)
    bulk = _placing(low, float((np.minimum(high, highest) - low).max()) or full, _BULK, values.dtype)
    level = noise_in(bulk)
    # A bulk that is only sky, or that clips most of what is in the picture, does not show the blur.
    only_sky = 255 * level / _NOISE > bulk.span
    empty = only_sky or full > 4 * bulk.span
    if only_sky:
        span = min(255 * level / _NOISE, 100 * full)
        bulk = Bracket((low - _BULK[0] * span).astype(values.dtype), span)
    wider = [_placing(lowest, full, _PEAKS, values.dtype)]
    if wider[0].span > 2 * _RATIO * bulk.span:
        wider.insert(0, _placing(low, full / _RATIO, _PEAKS, values.dtype))
    brackets = [bulk, *(bracket for bracket in wider if bracket.span > bulk.span)]
    return Exposure(values, brackets, level, defects, len(brackets) - 1 if empty else 0)


def apart_from_grain(exposed: Exposure, visible: Mask | None, given: float | None) -> Exposure:
    """With a photograph's grain measured. A `given` level is that of all its noise, and the grain is part of it."""
    if exposed.stretched or given == 0:
        return exposed
    white = exposed.noise if given is None else estimate_noise(exposed.values, visible) / 255
    grain = estimate_grain(exposed.values, 255 * white, visible) / 255
    if given is not None and grain:
        grain = min(grain, np.sqrt(max(given**2 - white**2, 0)))
        exposed = exposed._replace(noise=float(np.sqrt(max(given**2 - grain**2, 0))))
    return exposed._replace(grain=grain)


def merge(
    restore: Callable[[int], Values], values: Values, brackets: list[Bracket], support: int, limits: tuple[float, float]
) -> Values:
    """The first bracket's restoration in the values' units, and the wider ones' wherever it was clipped."""
    shown = restore(0)
    out = brackets[0].undo(shown)
    scale = len(shown) // len(values)
    clipped = np.ones(values.shape[:2], bool)
    reach = 2 + support // (2 * scale)  # A clipped pixel spoils the result as far around it as the blur reaches.
    for index, bracket in enumerate(brackets[:-1]):
        clipped &= _clipped(values, shown, bracket, limits)
        if not clipped.any():
            break
        share = ndimage.uniform_filter(ndimage.maximum_filter(clipped, 2 * reach + 1).astype(np.float32), 3)
        clipped = share > 1e-3
        shown = restore(index + 1)
        out += share.repeat(scale, 0).repeat(scale, 1)[..., None] * (brackets[index + 1].undo(shown) - out)
    return out


def _clipped(values: Values, shown: Values, bracket: Bracket, limits: tuple[float, float]) -> Mask:
    """Where the input or its restoration met an end of the bracket, and the values could have gone further."""
    h, w, channels = values.shape
    scale = len(shown) // h
    blocks = shown.reshape(h, scale, w, scale, channels)
    bright = (values > bracket.low + bracket.span) | (blocks.max((1, 3)) > 0.97)
    dark = values < bracket.low
    bright &= bracket.low + bracket.span < limits[1]
    dark &= bracket.low > limits[0]
    return (bright | dark).any(-1)


def _placing(low: np.ndarray, extent: float, place: tuple[float, float], dtype: np.dtype) -> Bracket:
    span = extent / (place[1] - place[0])
    return Bracket((low - place[0] * span).astype(dtype), span)


def _sample(values: Values, visible: Mask | None) -> Float[np.ndarray, "n c"]:
    stride = 1 + int(np.sqrt(values[..., 0].size / _SAMPLES))
    sample = values[::stride, ::stride].reshape(-1, values.shape[-1])
    shown = None if visible is None else visible[::stride, ::stride].ravel()
    return (sample[shown] if shown is not None and shown.any() else sample).astype(np.float64)


def is_eight_bit(values: Values) -> bool:
    strips = (255 * values[top : top + 32] for top in range(0, len(values), 32))
    return all(np.abs(strip - np.rint(strip)).max() < 1e-4 for strip in strips)


def take_out(values: Values, outliers: Bool[np.ndarray, "h w c"], largest: float) -> tuple[Values, Values | None]:
    """The values without their defects, and what those add to them, if any.

    Hot and dead pixels, bad columns and cosmic rays never went through the blur, so undoing it would make them ring.
    """
    clean = None
    for channel in range(values.shape[-1]):
        labels, _ = ndimage.label(outliers[..., channel], np.ones((3, 3)))
        for label, box in enumerate(ndimage.find_objects(labels), 1):
            around = tuple(slice(max(side.start - 2, 0), side.stop + 2) for side in box)
            patch = values[..., channel][around]
            spot = labels[around] == label
            ordinary = labels[around] == 0
            if spot.sum() <= largest and _is_defect(patch, spot, ordinary):
                clean = values.copy() if clean is None else clean
                filled = ndimage.uniform_filter(fill_hidden(patch[..., None], ordinary)[..., 0], 3)
                clean[..., channel][around][spot] = filled[spot]
    return (values, None) if clean is None else (clean, values - clean)


def _is_defect(patch: Float[np.ndarray, "h w"], spot: Mask, ordinary: Mask) -> bool:
    """Anything that was blurred, such as a star, raises the pixels around it, and is lower at its rim than inside."""
    near = ndimage.binary_dilation(spot)
    inside = ndimage.binary_erosion(spot)
    ring = patch[near & ordinary]
    outside = patch[~near & ordinary]
    if not (ring.size and outside.size):
        return False
    heights = patch - np.median(outside)
    rim = np.median(np.abs(heights[spot & ~inside]))
    if inside.any() and rim < 0.9 * np.median(np.abs(heights[inside])):
        return False
    return bool(abs(heights[near & ordinary].mean()) < 0.1 * rim)
