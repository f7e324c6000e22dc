"""Registering one grey picture to another: a shift by correlation, and then an affine map by Gauss and Newton.

Both work on a band of frequencies below the blur, where two shaken frames differ only by where their kernels' centroids
lie.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage, signal

Plane = Float[np.ndarray, "h w"]
Affine = Float[np.ndarray, "3 3"]  # From the row, column and 1 of a reference's pixel to those of a frame's.

_FLAT = 1e-7  # The variance below which a picture holds nothing to go by.


class Match(NamedTuple):
    affine: Affine
    likeness: float  # The correlation of the two pictures, 1 at most.


def translation(down: float, across: float) -> Affine:
    return np.array([[1, 0, down], [0, 1, across], [0, 0, 1]], float)


def band(plane: Plane, sigma: float) -> Plane:
    return ndimage.gaussian_filter(plane, sigma) - ndimage.gaussian_filter(plane, 4 * sigma)


def find_shift(reference: Plane, frame: Plane, sigma: float) -> Affine:
    """To the nearest pixel, and up to a fifth of each side."""
    first, second = (band(plane, sigma) for plane in (reference, frame))
    # Levelled, so that one lamp or one moving thing does not outvote the scene.
    first, second = (np.tanh(plane / _size(plane)) for plane in (first, second))
    reach = np.array(reference.shape) // 5
    products = signal.correlate(np.pad(second, reach[:, None]), first, "valid", "fft")
    if min(np.var(reference), np.var(frame)) < _FLAT:
        return np.eye(3)
    return translation(*np.unravel_index(products.argmax(), products.shape) - reach)


def refine(reference: Plane, frame: Plane, start: Affine, sigma: float, affine: bool) -> Match:
    """The nearest shift, or `affine` map, that fits up to a gain. What moved by itself gets little weight."""
    step = max(int(sigma), 1)
    target, source = (band(plane, sigma) for plane in (reference, frame))
    if max(target.var(), source.var()) < _FLAT:
        return Match(start, 1)
    rim = min(round(3 * sigma), min(reference.shape) // 4)
    inner = slice(rim, -rim or None, step)
    places = np.indices(reference.shape)[:, inner, inner].reshape(2, -1)
    values, *slopes = (plane[tuple(places)] for plane in (target, *np.gradient(target)))
    places = np.vstack([places, np.ones(len(values))])
    basis = places if affine else places[2:]
    columns = np.vstack([values, *(slope * basis for slope in slopes)])
    spline = ndimage.spline_filter(source)
    last = np.reshape(frame.shape, (2, 1)) - rim - 1
    found = start
    for _ in range(12):
        moved = (found @ places)[:2]
        inside = ((moved >= rim) & (moved <= last)).all(0)
        if inside.sum() < 4 * len(columns):
            return Match(start, 0)
        warped = ndimage.map_coordinates(spline, moved, mode="nearest", prefilter=False)
        contrast = _size(warped[inside]) / _size(values[inside])
        errors = warped - contrast * values
        weights = inside / (1 + (errors / _size(3 * errors[inside])) ** 2) ** 2
        roots = np.sqrt(weights)
        gain, *change = np.linalg.lstsq((columns * roots).T, warped * roots)[0]
        update = np.zeros((3, 3))
        update[:2, -len(basis) :] = np.reshape(change, (2, -1)) / max(gain, 0.05)
        found = found @ (np.eye(3) - update)
        if np.abs(update @ places).max() < 0.005:
            break
    both = np.stack([warped, values])
    (first, shared), (_, second) = both @ (weights * both).T
    return Match(found, float(shared / np.sqrt(first * second + _FLAT**2)))


def _size(values: np.ndarray) -> float:
    return np.abs(values).mean() + _FLAT
