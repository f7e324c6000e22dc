"""Finding a held-back scene again among the photos: copied, resized, compressed, toned, turned or cropped."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image
from scipy import ndimage

from udke_jax.data.pipeline import Cached, Pixels
from udke_jax.imagefiles.picture import from_float, to_float

SIDE = 336  # HR pixels from the middle of a photo that are validated on.
_SQUARE = 32  # Pixels that a compared square is shrunk to.
_MIDDLE = 0.6  # The share of a picture's shorter side that is looked for in the others.
_SHARES = _MIDDLE * 1.06 ** np.arange(-12, 9)  # The same, for the squares that it is compared with.
_LIKENESS = 0.85  # A correlation.


def middle(pixels: np.ndarray, side: int = SIDE) -> np.ndarray:
    top, left = (max(n - side, 0) // 2 for n in pixels.shape[:2])
    return pixels[top : top + side, left : left + side]


def originals(truths: Sequence[Float[np.ndarray, "h w 3"]], photos: Sequence[Cached]) -> list[list[Cached]]:
    """For each truth of a validation set, the photos that it was cut from."""

    def holds(scene: np.ndarray, truth: np.ndarray) -> bool:
        spare = np.subtract(scene.shape[:2], truth.shape[:2])
        step = max(len(truth) // 32, 1)
        wanted = truth[::step, ::step]
        tolerance = min(3 / 255, 0.1 * wanted.std((0, 1)).mean())  # It may have been saved anew.
        # The far sides were cut to a multiple of the scale or of 12 pixels, and then all sides alike.
        for trim in range(max(spare.max() - 60, 0) // 2, spare.min() // 2 + 1):
            found = scene[trim : trim + len(truth) : step, trim : trim + truth.shape[1] : step]
            if np.abs(found - wanted).mean() <= tolerance:
                return True
        return False

    found: list[list[Cached]] = [[] for _ in truths]
    for photo in photos:
        scene = to_float(middle(photo.pixels()))
        for truth, photos_of_it in zip(truths, found, strict=True):
            photos_of_it += [photo] * holds(scene, truth)
    return found


def show_again(pictures: Iterable[Pixels], known: Iterable[Pixels]) -> Bool[np.ndarray, " pictures"]:
    """For each picture, whether its middle is found anywhere in one of the known ones."""
    centres = map(_central_square, map(_thumbnail, pictures))
    middles = np.array([_unit(square) for square in centres]).reshape(-1, _SQUARE**2 // 4)
    likeness = np.zeros(len(middles))
    for thumbnail in map(_thumbnail, known):
        turned = (thumbnail, *map(thumbnail.transpose, Image.Transpose))
        for squares in (
            np.stack(list(map(_central_square, turned))),
            *(_squares(thumbnail, share) for share in _SHARES),
        ):
            likeness = np.maximum(likeness, (middles @ _unit(squares).T).max(1))
    return likeness > _LIKENESS


def _thumbnail(pixels: Pixels) -> Image.Image:
    step = max(min(pixels.shape[:2]) // 256, 1)  # A large photo is not read whole.
    image = Image.fromarray(from_float(to_float(pixels[::step, ::step]), np.uint8)).convert("F")
    return image.reduce(max(min(image.size) // 128, 1))


def _band(thumbnail: Image.Image, share: float) -> Float[np.ndarray, "h w"]:
    """Band-passed, at the scale where this share of the shorter side is one square. Shading alone matches too much."""
    zoom = _SQUARE / share / min(thumbnail.size)
    width, height = (min(max(round(zoom * n), _SQUARE), 8 * _SQUARE) for n in thumbnail.size)
    plane = np.asarray(thumbnail.resize((width, height), Image.Resampling.BILINEAR))
    return ndimage.gaussian_filter(plane, 1) - ndimage.gaussian_filter(plane, 2)


def _central_square(thumbnail: Image.Image) -> Float[np.ndarray, "side side"]:
    band = _band(thumbnail, _MIDDLE)
    top, left = ((n - _SQUARE) // 2 for n in band.shape)
    return band[top : top + _SQUARE : 2, left : left + _SQUARE : 2]


def _squares(thumbnail: Image.Image, share: float) -> Float[np.ndarray, "count side side"]:
    squares = sliding_window_view(_band(thumbnail, share), (_SQUARE, _SQUARE))[..., ::2, ::2]
    return squares.reshape(-1, *squares.shape[2:])


def _unit(squares: Float[np.ndarray, "*count side side"]) -> Float[np.ndarray, "*count pixels"]:
    """Of norm 1, or less if nearly flat. The square root keeps one strong edge from deciding."""
    values = squares.reshape(*squares.shape[:-2], -1)
    values = values / np.sqrt(np.abs(values) + 0.2)
    return values / np.maximum(np.linalg.norm(values, axis=-1, keepdims=True), 3)
