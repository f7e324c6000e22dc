"""Checking a user's array, and preparing its colour for a model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from udke_jax.io.pixels import to_float

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Shaped
    from numpy.typing import ArrayLike


def check_layout(image: ArrayLike) -> Shaped[np.ndarray, "h w c"]:
    array = np.asarray(image)
    if array.dtype.kind in "OSU":
        raise TypeError(f"image is a {type(image).__name__}, but must be an array of pixels; read the file first")
    if array.ndim not in (2, 3) or not array.size:
        raise ValueError(f"image has shape {array.shape}, but must be one non-empty (H, W) or (H, W, C) picture")
    array = np.atleast_3d(array)
    if array.shape[-1] > 4:
        hint = "it looks channels-first, so pass np.moveaxis(image, 0, -1)" if len(array) <= 4 else "channels come last"
        raise ValueError(f"image has shape {array.shape}, but must have 1 to 4 channels; {hint}")
    return array


def as_floats(array: Shaped[np.ndarray, "h w c"]) -> Float[np.ndarray, "h w c"]:
    if array.dtype.kind in "ic" or (array.dtype.kind == "u" and array.dtype.itemsize > 2):
        raise TypeError(f"image has dtype {array.dtype}, whose white level is unknown; pass uint8, uint16 or floats")
    floats = to_float(array)
    low, high = floats.min(), floats.max()
    if not np.isfinite(low + high):
        raise ValueError("image holds NaN or infinity; replace those pixels first")
    # Unclipped noise strays a little outside the range.
    if high > 1.5:
        raise ValueError(
            f"image has floats up to {high:g}, but they must lie in [0, 1]; if they are 0-255, divide by 255"
        )
    if low < -0.5:
        raise ValueError(f"image has floats down to {low:g}, but they must lie in [0, 1]; rescale them")
    return floats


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
