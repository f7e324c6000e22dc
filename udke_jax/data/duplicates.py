"""Finding the same scene again: copied, resized, compressed, toned, turned or cropped."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image
from scipy import ndimage

if TYPE_CHECKING:
    from collections.abc import Iterable

    from jaxtyping import Bool, Float, UInt8

    Pixels = UInt8[np.ndarray, "h w 3"]

_SIDE = 32  # Pixels that a compared square is shrunk to.
_MIDDLE = 0.6  # The share of a picture's shorter side that is looked for in the others.
_SHARES = _MIDDLE * 1.06 ** np.arange(-12, 9)  # The same, for the squares that it is compared with.
_LIKENESS = 0.85  # A correlation.


def show_again(pictures: Iterable[Pixels], known: Iterable[Pixels]) -> Bool[np.ndarray, " pictures"]:
    """For each picture, whether its middle is found anywhere in one of the known ones."""
    middles = np.array([_unit(_middle(_thumbnail(pixels))) for pixels in pictures]).reshape(-1, _SIDE**2 // 4)
    likeness = np.zeros(len(middles))
    for thumbnail in map(_thumbnail, known):
        turned = (thumbnail, *map(thumbnail.transpose, Image.Transpose))
        for squares in (np.stack(list(map(_middle, turned))), *(_squares(thumbnail, share) for share in _SHARES)):
            likeness = np.maximum(likeness, (middles @ _unit(squares).T).max(1))
    return likeness > _LIKENESS


def _thumbnail(pixels: Pixels) -> Image.Image:
    step = max(min(pixels.shape[:2]) // 256, 1)  # A large photo is not read whole.
    image = Image.fromarray(np.ascontiguousarray(pixels[::step, ::step])).convert("F")
    return image.reduce(max(min(image.size) // 128, 1))


def _band(thumbnail: Image.Image, share: float) -> Float[np.ndarray, "h w"]:
    """Band-passed, at the scale where this share of the shorter side is one square. Shading alone matches too much."""
    zoom = _SIDE / share / min(thumbnail.size)
    width, height = (min(max(round(zoom * n), _SIDE), 8 * _SIDE) for n in thumbnail.size)
    plane = np.asarray(thumbnail.resize((width, height), Image.Resampling.BILINEAR))
    return ndimage.gaussian_filter(plane, 1) - ndimage.gaussian_filter(plane, 2)


def _middle(thumbnail: Image.Image) -> Float[np.ndarray, "side side"]:
    band = _band(thumbnail, _MIDDLE)
    top, left = ((n - _SIDE) // 2 for n in band.shape)
    return band[top : top + _SIDE : 2, left : left + _SIDE : 2]


def _squares(thumbnail: Image.Image, share: float) -> Float[np.ndarray, "count side side"]:
    squares = sliding_window_view(_band(thumbnail, share), (_SIDE, _SIDE))[..., ::2, ::2]
    return squares.reshape(-1, *squares.shape[2:])


def _unit(squares: Float[np.ndarray, "*count side side"]) -> Float[np.ndarray, "*count pixels"]:
    """Of norm 1, or less if nearly flat. The square root keeps one strong edge from deciding."""
    values = squares.reshape(*squares.shape[:-2], -1)
    values = values / np.sqrt(np.abs(values) + 0.2)
    return values / np.maximum(np.linalg.norm(values, axis=-1, keepdims=True), 3)
