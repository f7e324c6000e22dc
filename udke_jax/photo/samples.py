"""From a user's array or a file's picture to floats with their units, and back."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import ndimage

from udke_jax.estimators.jpeg import of_table
from udke_jax.imagefiles import nodata
from udke_jax.imagefiles.picture import Layout, from_float, is_fraction, to_float
from udke_jax.resampling.grid import nearest

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Shaped

    from udke_jax.imagefiles.picture import Picture
    from udke_jax.resampling.grid import Grid


class Samples(NamedTuple):
    values: Float[np.ndarray, "h w c"]
    layout: Layout
    missing: Bool[np.ndarray, "h w c"] | None = None
    limits: tuple[float, float] = (0, 1)  # What the result may not leave.
    white: float = 1  # The value that 255 grey levels of noise stand for.
    compression: float = 0  # The multiplier of JPEG's tables, if the file states it.

    @property
    def bands(self) -> list[slice]:
        """The channels of the colour, and then of each further band."""
        further = self.layout.bands(self.values.shape[-1])
        return [slice(0, self.layout.colours), *(slice(band, band + 1) for band in further)]


def of_array(array: Shaped[np.ndarray, "h w c"]) -> Samples:
    """Masked samples are missing."""
    if array.dtype.kind in "ic" or (array.dtype.kind == "u" and array.dtype.itemsize > 2):
        raise TypeError(f"image has dtype {array.dtype}, whose white level is unknown; pass uint8, uint16 or floats")
    missing = np.ma.getmaskarray(array) if np.ma.is_masked(array) else None
    if missing is not None and missing.all():
        raise ValueError("image is masked everywhere")
    floats = to_float(np.ma.filled(array, 0))
    low, high = floats.min(), floats.max()
    if not np.isfinite(low + high):
        raise ValueError("image holds NaN or infinity; replace those pixels, or mask them with numpy.ma.masked_invalid")
    # Unclipped noise strays a little outside the range.
    if high > 1.5:
        raise ValueError(
            f"image has floats up to {high:g}, but they must lie in [0, 1]; if they are 0-255, divide by 255"
        )
    if low < -0.5:
        raise ValueError(f"image has floats down to {low:g}, but they must lie in [0, 1]; rescale them")
    return Samples(floats, Layout.usual(array.shape[-1]), missing)


def to_array(image: Float[np.ndarray, "height width c"], like: Any, grid: Grid) -> Float[np.ndarray, "height width *c"]:
    """With the axes of the user's array, and its mask if it had one."""
    if np.ma.isMaskedArray(like):
        image = np.ma.array(image, mask=nearest(np.atleast_3d(np.ma.getmaskarray(like)), grid))
    return image[..., 0] if np.ndim(like) == 2 else image


def of_picture(picture: Picture) -> Samples:
    """A fill value that the file uses without declaring it is declared in the picture's metadata, with a note."""
    pixels, metadata, layout = picture.pixels, picture.metadata, picture.layout
    if metadata.nodata is None and (found := nodata.undeclared(pixels)) is not None:
        metadata.nodata = found
        picture.notes.append(f"samples of {found:g} are taken for nodata, although the file does not say so")
    missing = nodata.find(pixels, metadata.nodata)
    if missing is not None and layout.alpha is not None:
        missing[..., layout.alpha] = False
    if missing is not None and missing.all():
        raise ValueError("image holds NaN or nodata and nothing else")
    if is_fraction(pixels):
        return Samples(to_float(pixels), layout, missing, compression=of_table(picture.jpeg_table))
    values = pixels.astype(np.result_type(pixels.dtype, np.float32), copy=False)
    black, white = nodata.black_and_white(pixels, missing)
    info = np.finfo(pixels.dtype) if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype)
    # Just inside the type, whose ends a float may round past. What was never negative does not become so.
    ceiling = float(info.max) * (1 - 1e-15 * (pixels.itemsize == 8))
    return Samples(values, layout, missing, (0 if black == 0 else float(info.min), ceiling), white - black)


def stored_type(picture: Picture) -> np.dtype:
    """The pixels' own, if it is an integer that stands for 0 to 1."""
    return picture.pixels.dtype if is_fraction(picture.pixels) else np.dtype(np.float32)


def to_pixels(
    image: Float[np.ndarray, "height width c"], like: Picture, missing: Bool[np.ndarray, "h w c"] | None, grid: Grid
) -> Shaped[np.ndarray, "height width c"]:
    """In the type of the picture's pixels, with its nodata where that was."""
    pixels = like.pixels
    stored = image
    if image.dtype.kind == "f":
        stored = from_float(image, pixels.dtype) if is_fraction(pixels) or pixels.dtype.kind == "f" else np.rint(image)
    stored = stored.astype(pixels.dtype, copy=False)
    if like.metadata.nodata is not None:
        _avoid(stored, like.metadata.nodata, like.layout.alpha)
    if missing is not None:
        np.copyto(stored, nearest(pixels, grid), where=nearest(missing, grid))
    return stored


def _avoid(stored: Shaped[np.ndarray, "h w c"], value: float, alpha: int | None) -> None:
    """Move data that happens to land on the nodata value one step off it."""
    hit = nodata.find(stored, value)
    if hit is None:
        return
    if alpha is not None:
        hit[..., alpha] = False
    if stored.dtype.kind == "f":
        step = max(abs(value) * float(np.finfo(stored.dtype).eps), float(np.finfo(stored.dtype).tiny))
        stored[hit] = value + step  # Not the very next float: beside 0 that is one which many programs flush to 0.
    else:
        stored[hit] = value + (1 if value < np.iinfo(stored.dtype).max else -1)


def check_layout(image: Any) -> Shaped[np.ndarray, "h w c"]:
    array = image if np.ma.isMaskedArray(image) else np.asarray(image)
    if array.dtype.kind in "OSU":
        raise TypeError(f"image is a {type(image).__name__}, but must be an array of pixels; read the file first")
    if array.ndim not in (2, 3) or not array.size:
        raise ValueError(f"image has shape {array.shape}, but must be one non-empty (H, W) or (H, W, C) picture")
    array = array[..., None] if array.ndim == 2 else array
    if array.shape[-1] > 4:
        hint = "it looks channels-first, so pass np.moveaxis(image, 0, -1)" if len(array) <= 4 else "channels come last"
        raise ValueError(f"image has shape {array.shape}, but must have 1 to 4 channels; {hint}")
    return array


def fill_hidden(colour: Float[np.ndarray, "h w c"], visible: Bool[np.ndarray, "h w"]) -> Float[np.ndarray, "h w c"]:
    """Replace the colour under full transparency by the nearest visible one, so that it cannot leak."""
    if visible.all():
        return colour
    if not visible.any():
        return np.zeros_like(colour)
    return colour[tuple(ndimage.distance_transform_edt(~visible, return_distances=False, return_indices=True))]


def fill_unknown(
    colour: Float[np.ndarray, "h w c"],
    alpha: Float[np.ndarray, "h w"] | None,
    missing: Bool[np.ndarray, "h w c"] | None,
) -> tuple[Float[np.ndarray, "h w c"], Bool[np.ndarray, "h w"] | None]:
    """The colour with its hidden and missing samples filled in, and the pixels that had none such."""
    if missing is None:
        return (colour, None) if alpha is None else (fill_hidden(colour, alpha > 0), alpha > 0)
    known = ~missing if alpha is None else ~missing & (alpha[..., None] > 0)
    planes = [fill_hidden(colour[..., c, None], known[..., c]) for c in range(colour.shape[-1])]
    return np.concatenate(planes, -1), np.all(known, axis=-1)
