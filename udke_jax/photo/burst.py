"""The frames of a burst, each as it would lie on the first one's grid and at its exposure.

A frame stays as it was stored, and only the part that is asked for is converted and moved.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from udke_jax.degradation import tone
from udke_jax.estimators import registration
from udke_jax.estimators.noise import estimate_noise
from udke_jax.estimators.registration import Affine, Plane
from udke_jax.imagefiles import nodata
from udke_jax.imagefiles.picture import Picture, is_fraction
from udke_jax.model.deblur.margins import WHITE

Box = tuple[int, ...]  # Top, left, height and width on the first frame's grid. It may reach outside.

_THUMBNAIL = 640  # The longest side that is registered.
_LIKENESS = 0.6  # Frames of one scene reach 0.8 under any shake that can be mended, and others stay below 0.5.


class Part(NamedTuple):
    values: Float[np.ndarray, "h w c"]  # In [0, 1].
    observed: Bool[np.ndarray, "h w c"]  # Inside the frame, and neither missing nor clipped.


@dataclasses.dataclass(frozen=True)
class Frame:
    picture: Picture
    levels: tuple[float, float]  # Black, and the span up to white, in its own units.
    affine: Affine = dataclasses.field(default_factory=lambda: np.eye(3))
    gain: Float[np.ndarray, " c"] | float = 1  # That brings its light to the first frame's.
    gamma: float = 1
    noise: float = 0  # In 8-bit grey levels, after the gain.

    @property
    def shape(self) -> tuple[int, ...]:
        return self.picture.pixels.shape[:2]

    def stored(self, rows: slice | np.ndarray, columns: slice | np.ndarray) -> Part:
        layout = self.picture.layout
        pixels = self.picture.pixels[rows][:, columns]
        colour = np.ma.getdata(pixels[..., : layout.colours])
        values = np.nan_to_num((colour.astype(np.float32) - self.levels[0]) / self.levels[1]).clip(0, 1)
        observed = (values <= WHITE) & ~np.ma.getmaskarray(pixels)[..., : layout.colours]
        missing = nodata.find(colour, self.picture.metadata.nodata)
        if missing is not None:
            observed &= ~missing
        if layout.alpha is not None:
            observed &= np.ma.getdata(pixels[..., layout.alpha, None]) > 0
        return Part(values, observed)

    def cut(self, box: Box) -> Part:
        """A mere shift moves by whole pixels. Its rest belongs in the kernel, since resampling would lose detail."""
        places = np.tensordot(self.affine[:2, :2], np.indices(box[2:]) + np.reshape(box[:2], (2, 1, 1)), 1)
        places += self.affine[:2, 2, None, None]
        last = np.reshape(self.shape, (2, 1, 1)) - 1
        inside = ((places > -0.5) & (places < last + 0.5)).all(0)[..., None]
        places = places.clip(0, last)
        if (self.affine[:2, :2] == np.eye(2)).all():
            values, observed = self.stored(*(np.rint(line).astype(int) for line in (places[0, :, 0], places[1, 0])))
        else:
            starts = np.maximum(places.min((1, 2)).astype(int) - 6, 0)
            values, observed = self.stored(*map(slice, starts, places.max((1, 2)).astype(int) + 8))
            places -= starts[:, None, None]
            values = np.dstack([ndimage.map_coordinates(v, places, mode="nearest") for v in np.moveaxis(values, -1, 0)])
            observed = observed[tuple(np.rint(places).astype(int))]
        values = tone.to_levels(self.gain * tone.to_light(values, self.gamma), self.gamma)
        return Part(values.astype(np.float32), observed & inside)

    @property
    def shrinking(self) -> int:
        return -(-max(self.shape) // _THUMBNAIL)

    def thumbnail(self) -> Plane:
        return shrunk(self.stored(slice(None), slice(None)).values.mean(-1), self.shrinking)

    def registered(self, reference: Plane, sigma: float, affine: bool) -> tuple[Frame, float]:
        """To a thumbnail on the first frame's grid, and how alike the two are."""
        enlarge = registration.translation(*[(self.shrinking - 1) / 2] * 2) @ np.diag([*[self.shrinking] * 2, 1])
        start = np.linalg.inv(enlarge) @ self.affine @ enlarge
        found = registration.refine(reference, self.thumbnail(), start, sigma, affine)
        moved = enlarge @ found.affine @ np.linalg.inv(enlarge)
        corners = np.array([[-1, -1, 1, 1], [-1, 1, -1, 1]]) * np.reshape(self.shape, (2, 1)) / 2
        if np.abs((moved[:2, :2] - np.eye(2)) @ corners).max() < 0.3:  # Too little to pay for resampling.
            middle = np.append(np.divide(self.shape, 2), 1)
            moved = registration.translation(*(moved @ middle - middle)[:2])
        return dataclasses.replace(self, affine=moved), found.likeness

    def exposed_like(self, first: Frame, box: Box, gamma: float) -> Frame:
        """With a gain for each channel, by the median over what both show, and with its noise measured."""
        own, other = (dataclasses.replace(frame, gain=1).cut(box) for frame in (self, first))
        light, wanted, shared = (
            ndimage.uniform_filter(np.float32(v), (25, 25, 1))[::4, ::4]
            for v in (
                tone.to_light(own.values, gamma),
                tone.to_light(other.values, gamma),
                own.observed & other.observed,
            )
        )
        gains = np.ones(light.shape[-1], np.float32)
        for c, usable in enumerate(np.moveaxis((shared > 0.99) & (light > 0.002), -1, 0)):
            if usable.any():
                ratios = wanted[usable, c] / light[usable, c]
                gains[c] = np.quantile(ratios, 0.5, weights=light[usable, c], method="inverted_cdf")
        noise = estimate_noise(self.stored(slice(box[0], box[0] + box[2]), slice(box[1], box[1] + box[3])).values)
        return dataclasses.replace(self, gain=gains, gamma=gamma, noise=noise * gains.mean() ** (1 / gamma))


def shrunk(plane: Plane, factor: int) -> Plane:
    h, w = (max(n // factor, 1) for n in plane.shape)
    return plane[: h * factor, : w * factor].reshape(h, -1, w, min(factor, plane.shape[1])).mean((1, 3))


def levels_of(picture: Picture, first: Picture) -> tuple[float, float]:
    """Measurements take the first frame's range, with room for what sharpening adds to it."""
    if is_fraction(picture.pixels):
        return 0, picture.peak
    colour = np.ma.compressed(first.pixels[..., : first.layout.colours])
    missing = nodata.find(colour, first.metadata.nodata)
    known = colour if missing is None else colour[~missing]
    low = float(known.min())
    high = float(known.max())
    if is_fraction(first.pixels) or (low >= -0.5 and 0.1 < high <= 1.5):
        return 0, 1
    span = high - low or 1
    return low - 0.1 * span, 1.6 * span


def register(frames: list[Frame]) -> tuple[list[Frame], list[int]]:
    """Those that show the first one's scene, each with its map, and the indices of the others."""
    reference = frames[0].thumbnail()
    sigma = max(min(reference.shape) / 70, 1.5)
    kept = frames[:1]
    strangers = []
    for index, frame in enumerate(frames[1:], 1):
        shift = registration.find_shift(reference, frame.thumbnail(), sigma)[:2, 2] * frame.shrinking
        moved = dataclasses.replace(frame, affine=registration.translation(*shift))
        moved, likeness = moved.registered(reference, sigma, affine=True)
        if likeness > _LIKENESS:
            kept.append(moved)
        else:
            strangers.append(index)
    return kept, strangers
