"""Conversions between the ways that pixels are stored."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float, Shaped
    from numpy.typing import DTypeLike


def to_float(pixels: Shaped[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """Integers are divided by their type's peak, never by the picture's: a dark picture stays dark."""
    floats = pixels.astype(np.float32, copy=False)
    return floats / np.float32(np.iinfo(pixels.dtype).max) if pixels.dtype.kind in "ui" else floats


def from_float(pixels: Float[np.ndarray, "h *rest"], dtype: DTypeLike) -> Shaped[np.ndarray, "h *rest"]:
    if np.dtype(dtype).kind == "f":
        return pixels.astype(dtype, copy=False)
    out = np.empty(pixels.shape, dtype)
    for top in range(0, len(out), 256):  # In strips, so that a large picture is never copied whole.
        out[top : top + 256] = np.rint(pixels[top : top + 256].clip(0, 1) * np.iinfo(out.dtype).max)
    return out


def split_alpha(pixels: Shaped[np.ndarray, "h w c"]) -> tuple[np.ndarray, Shaped[np.ndarray, "h w 1"] | None]:
    return (pixels[..., :-1], pixels[..., -1:]) if pixels.shape[-1] in (2, 4) else (pixels, None)


def to_rgb(pixels: Shaped[np.ndarray, "h w c"]) -> Float[np.ndarray, "h w 3"]:
    """Float RGB, with any transparency laid over white."""
    colour, alpha = split_alpha(to_float(pixels))
    if alpha is not None:
        colour = colour * alpha + (1 - alpha)
    return np.broadcast_to(colour, (*colour.shape[:2], 3))
