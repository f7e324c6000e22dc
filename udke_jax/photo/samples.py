"""From a user's array or a file's picture to floats with their units, and back."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from udke_jax.estimators.jpeg import of_table
from udke_jax.imagefiles import nodata
from udke_jax.imagefiles.nodata import Mask
from udke_jax.imagefiles.picture import Floats, Layout, Picture, Pixels, from_float, is_fraction, to_float
from udke_jax.resampling import Grid, nearest


class Samples(NamedTuple):
    values: Floats
    layout: Layout
    missing: Mask | None = None
    limits: tuple[float, float] = (0, 1)  # What the result may not leave.
    white: float = 1  # The value that 255 grey levels of noise stand for.
    compression: float = 0  # The multiplier of JPEG's tables, if the file states it.

    @property
    def bands(self) -> list[slice]:
        """The channels of the colour, and then of each further band."""
        further = self.layout.bands(self.values.shape[-1])
        return [slice(0, self.layout.colours), *(slice(band, band + 1) for band in further)]


def of_array(array: Pixels) -> Samples:
    """Masked samples are missing."""
    if array.dtype.kind in "ic" or (array.dtype.kind == "u" and array.dtype.itemsize > 2):
        raise TypeError(f"image has dtype {array.dtype}, whose white level is unknown; pass uint8, uint16 or floats")
    missing = np.ma.getmaskarray(array) if np.ma.is_masked(array) else None
    if missing is not None and missing.all():
        raise ValueError("image is masked everywhere")
    floats = to_float(np.ma.filled(array, 0))
    low = floats.min()
    high = floats.max()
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


def to_array(image: Floats, like: Any, grid: Grid) -> Float[np.ndarray, "height width *c"]:
    """With the axes of the user's array, and its mask if it had one."""
    if np.ma.isMaskedArray(like):
        image = np.ma.array(image, mask=nearest(np.atleast_3d(np.ma.getmaskarray(like)), grid))
    return image[..., 0] if np.ndim(like) == 2 else image


def check_declared(picture: Picture) -> None:
    """Taken for data, a fill value would ring into its neighbours; taken for nodata, a measurement would be lost."""
    fill = nodata.undeclared(picture.pixels) if picture.metadata.nodata is None else None
    if fill is not None:
        raise ValueError(
            f"samples of {fill:.0f} look like a fill value, but the file declares none; pass --nodata={fill:.0f} if "
            "they are missing, or --nodata=nan if they are measurements"
        )


def of_picture(picture: Picture) -> Samples:
    """Missing samples are those of the declared nodata value, NaN and infinity. An undeclared fill is refused."""
    pixels = picture.pixels
    metadata = picture.metadata
    layout = picture.layout
    check_declared(picture)
    missing = nodata.find(pixels, metadata.nodata)
    if missing is not None and layout.alpha is not None:
        missing[..., layout.alpha] = False
    if missing is not None and missing.all():
        raise ValueError("image holds NaN or nodata and nothing else")
    if is_fraction(pixels):
        values = pixels / np.float32(picture.peak)
        return Samples(values, layout, missing, compression=of_table(picture.jpeg_table))
    values = pixels.astype(np.result_type(pixels.dtype, np.float32), copy=False)
    black, white = nodata.black_and_white(pixels, missing)
    info = np.finfo(pixels.dtype) if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype)
    # Just inside the type, whose ends a float may round past. What was never negative does not become so.
    ceiling = float(info.max) * (1 - 1e-15 * (pixels.itemsize == 8))
    return Samples(values, layout, missing, (0 if black == 0 else float(info.min), ceiling), white - black)


def stored_type(picture: Picture) -> np.dtype:
    """The pixels' own, if it is an integer that stands for 0 to 1."""
    return picture.pixels.dtype if is_fraction(picture.pixels) and not picture.metadata.bits else np.dtype(np.float32)


def to_pixels(image: Pixels, like: Picture, missing: Mask | None, grid: Grid) -> Pixels:
    """In the type of the picture's pixels, with its nodata where that was."""
    pixels = like.pixels
    stored = image
    if like.metadata.bits:
        stored = np.rint(image.clip(0, 1) * like.peak)
    elif image.dtype.kind == "f":
        stored = from_float(image, pixels.dtype) if is_fraction(pixels) or pixels.dtype.kind == "f" else np.rint(image)
    stored = stored.astype(pixels.dtype, copy=False)
    if like.metadata.nodata is not None:
        _avoid(stored, like.metadata.nodata, like)
    if missing is not None:
        np.copyto(stored, nearest(pixels, grid), where=nearest(missing, grid))
    return stored


def _avoid(stored: Pixels, value: float, like: Picture) -> None:
    """Move data that happens to land on the nodata value one step off it."""
    hit = nodata.find(stored, value)
    if hit is None:
        return
    if like.layout.alpha is not None:
        hit[..., like.layout.alpha] = False
    if stored.dtype.kind == "f":
        step = max(abs(value) * float(np.finfo(stored.dtype).eps), float(np.finfo(stored.dtype).tiny))
        stored[hit] = value + step  # Not the very next float: beside 0 that is one which many programs flush to 0.
    else:
        stored[hit] = value + (1 if value < like.peak else -1)


def check_layout(image: Any) -> Pixels:
    array = image if np.ma.isMaskedArray(image) else np.asarray(image)
    if array.dtype.kind in "OSU":
        raise TypeError(f"image is a {type(image).__name__}, but must be an array of pixels; read the file first")
    if array.ndim not in (2, 3) or not array.size:
        raise ValueError(
            f"image has shape {array.shape}, but must be one non-empty (H, W) or (H, W, C) picture; of several, "
            "restore each by itself"
        )
    array = array[..., None] if array.ndim == 2 else array
    if array.shape[-1] > 4:
        advice = "if it is a stack of frames (N, H, W), restore each frame by itself"
        if len(array) == 3:
            advice += ", and if it is one channels-first RGB picture, pass np.moveaxis(image, 0, -1)"
        raise ValueError(f"image has shape {array.shape}, but must have 1 to 4 channels, which come last; {advice}")
    return array


def fill_hidden(colour: Floats, visible: Bool[np.ndarray, "h w"]) -> Floats:
    """Replace the colour under full transparency by the nearest visible one, so that it cannot leak."""
    if visible.all():
        return colour
    if not visible.any():
        return np.zeros_like(colour)
    return colour[tuple(ndimage.distance_transform_edt(~visible, return_distances=False, return_indices=True))]


def fill_unknown(
    colour: Floats,
    alpha: Float[np.ndarray, "h w"] | None,
    missing: Mask | None,
) -> tuple[Floats, Bool[np.ndarray, "h w"] | None]:
    """The colour with its hidden and missing samples filled in, and the pixels that had none such."""
    if missing is None:
        return (colour, None) if alpha is None else (fill_hidden(colour, alpha > 0), alpha > 0)
    known = ~missing if alpha is None else ~missing & (alpha[..., None] > 0)
    planes = [fill_hidden(colour[..., c, None], known[..., c]) for c in range(colour.shape[-1])]
    return np.concatenate(planes, -1), np.all(known, axis=-1)
