"""Restoring a file's picture, in whatever type and units, to one of the same type and units."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from udke_jax.inference import channels, regrid
from udke_jax.inference.compression import of_table
from udke_jax.io import nodata
from udke_jax.io.pixels import from_float, to_float

if TYPE_CHECKING:
    from collections.abc import Callable

    from jaxtyping import Bool, Float, Shaped

    from udke_jax.inference.options import Options
    from udke_jax.io.picture import Picture


def restore(
    picture: Picture, options: Options, progress: Callable[[float], object] | None = None
) -> tuple[channels.Result, list[str]]:
    """The result, whose image has the type of the picture's pixels, and any warnings."""
    pixels, metadata = picture.pixels, picture.metadata
    values, units, missing, notes = as_values(picture)
    result, warnings = channels.restore(values, picture.layout, options, units, missing, progress)
    del values  # Memory peaks next, while the result exists in two types.

    image = result.image
    stored = from_float(image, pixels.dtype) if _is_fraction(pixels) or pixels.dtype.kind == "f" else np.rint(image)
    stored = stored.astype(pixels.dtype, copy=False)
    if metadata.nodata is not None:
        _avoid(stored, metadata.nodata, picture.layout.alpha)
    if missing is not None:
        grid = options.framing.grid(*pixels.shape[:2])
        np.copyto(stored, regrid.nearest(pixels, grid), where=regrid.nearest(missing, grid))
    return dataclasses.replace(result, image=stored), notes + warnings


def as_values(
    picture: Picture,
) -> tuple[Float[np.ndarray, "h w c"], channels.Units, Bool[np.ndarray, "h w c"] | None, list[str]]:
    """Floats, their units, the samples that are missing, and any warnings.

    A fill value that the file uses without declaring it is declared in the picture's metadata.
    """
    pixels, metadata, notes = picture.pixels, picture.metadata, []
    if metadata.nodata is None and (found := nodata.undeclared(pixels)) is not None:
        metadata.nodata = found
        notes.append(f"samples of {found:g} are taken for nodata, although the file does not say so")
    missing = nodata.find(pixels, metadata.nodata)
    if missing is not None and picture.layout.alpha is not None:
        missing[..., picture.layout.alpha] = False
    if missing is not None and missing.all():
        raise ValueError("image holds NaN or nodata and nothing else")

    if _is_fraction(pixels):
        values, units = to_float(pixels), channels.Units(compression=of_table(picture.jpeg_table))
    else:
        values = pixels.astype(np.result_type(pixels.dtype, np.float32), copy=False)
        black, white = nodata.black_and_white(pixels, missing)
        info = np.finfo(pixels.dtype) if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype)
        # Just inside the type, whose ends a float may round past. What was never negative does not become so.
        ceiling = float(info.max) * (1 - 1e-15 * (pixels.itemsize == 8))
        units = channels.Units((0 if black == 0 else float(info.min), ceiling), white - black)
    return values, units, missing, notes


def _is_fraction(pixels: Shaped[np.ndarray, "h w c"]) -> bool:
    """Of the type's peak, as `upscale` takes them."""
    return pixels.dtype.kind == "u" and pixels.itemsize <= 2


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
