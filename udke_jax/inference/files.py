"""Enlarging one image file into another."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from udke_jax.inference import memory
from udke_jax.inference.resize import enlarge
from udke_jax.inference.upscale import Result, upscale
from udke_jax.io import figures, formats, images
from udke_jax.io.atomic import npy_bytes, write_bytes
from udke_jax.io.pixels import split_alpha, to_float

if TYPE_CHECKING:
    from collections.abc import Callable, Mapping
    from pathlib import Path


def upscale_file(
    source: Path,
    output: Path,
    extras: Mapping[str, Path],
    options: Mapping[str, Any],
    progress: Callable[[float], object] | None = None,
) -> dict[str, Any]:
    """Write the output and any of the extras "kernel.npy", "kernel.png" and "compare.png". Return what was found."""
    kind, scale = formats.by_name(output), options["scale"]

    def admit(height: int, width: int, channels: int) -> None:
        images.check_fits(kind, height * scale, width * scale)
        memory.admit(height, width, channels, scale)

    picture = images.read(source, admit)
    depth, notes = picture.pixels.dtype.name, picture.notes
    black, white = _range(picture.pixels)
    if stretched := (black, white) != (0, 1):
        colour, _ = split_alpha(picture.pixels)
        colour[...] = (colour - black) / (white - black)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = upscale(picture.pixels, **options, progress=progress)
    notes += [str(warning.message) for warning in caught]

    makers: dict[str, Callable[[], bytes]] = {
        "kernel.npy": lambda: npy_bytes(result.kernel),
        "kernel.png": lambda: images.encode(figures.kernel_picture(result.kernel), formats.PNG, "uint16")[0],
        "compare.png": lambda: _comparison(picture.pixels, result, scale, source.name),
    }
    contents = {path: makers[name]() for name, path in extras.items()}
    if stretched and depth in kind.depths:
        colour, _ = split_alpha(result.image)
        colour *= white - black
        colour += black
    elif stretched:
        notes.append(f"the range {black:g} to {white:g} was mapped onto black to white")
    contents[output], lost = images.encode(result.image, kind, depth, picture.profile)
    for path, content in contents.items():
        write_bytes(path, content)
    return {
        "output": str(output),
        "width": result.image.shape[1],
        "height": result.image.shape[0],
        "scale": scale,
        "noise": result.noise,
        "noise_estimated": options["noise"] is None,
        "kernel": result.kernel.tolist(),
        "notes": notes + lost,
    }


def _range(pixels: np.ndarray) -> tuple[float, float]:
    """A float file may reach outside [0, 1]."""
    colour, _ = split_alpha(pixels)
    if pixels.dtype.kind != "f" or not np.isfinite(colour).all():
        return 0, 1
    return min(float(colour.min()), 0), max(float(colour.max()), 1)


def _comparison(pixels: np.ndarray, result: Result, scale: int, name: str) -> bytes:
    crop = figures.detailed_crop(pixels, 240 // scale)
    rows = [
        [
            ("before (bicubic)", enlarge(to_float(pixels[crop]), scale, (scale - 1) / 2)),
            ("after", result.image[figures.scaled(crop, scale)]),
            ("kernel", result.kernel),
        ]
    ]
    return figures.panels(rows, name, inches=4.5)
