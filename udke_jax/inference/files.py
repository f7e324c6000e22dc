"""Enlarging one image file into another."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

import numpy as np

from udke_jax.inference import channels, regrid, samples
from udke_jax.io import figures, fitting, formats, images
from udke_jax.io.atomic import npy_bytes
from udke_jax.io.grid import Axis, Grid
from udke_jax.io.metadata.carry import carry
from udke_jax.io.picture import Picture

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from pathlib import Path

    from jaxtyping import Float

    from udke_jax.inference.options import Options

_COMPARED = 240  # The side of the part that the figure shows, in output pixels.


class Enlarged(NamedTuple):
    content: bytes
    extras: dict[str, bytes]
    facts: dict[str, Any]  # As `--json` gives them. "notes" are the warnings.


class Upload(NamedTuple):
    """A file that is not on the disk."""

    file: BinaryIO
    name: str


def upscale_file(
    source: Path | Upload,
    kind: formats.Format,
    options: Options,
    metadata: str = "safe",
    extras: Iterable[str] = (),
    progress: Callable[[float], object] | None = None,
) -> Enlarged:
    """The output in the format `kind`, and any of the extras "kernel.npy", "kernel.png" and "compare.png"."""
    framing = options.framing

    def admit(height: int, width: int, count: int) -> None:
        images.check_fits(kind, *framing.grid(height, width).shape)
        channels.admit(height, width, count, options)

    picture = images.decode(*source, admit) if isinstance(source, Upload) else images.read(source, admit)
    height, width = picture.pixels.shape[:2]
    grid = framing.grid(height, width)
    result, warnings = samples.restore(picture, options, progress)
    notes = picture.notes + warnings
    enlarged = Picture(result.image, picture.layout, carry(picture.metadata, grid, metadata, notes))
    content, lost = images.encode_picture(enlarged, kind)
    makers: dict[str, Callable[[], bytes]] = {
        "kernel.npy": lambda: npy_bytes(result.kernel),
        "kernel.png": lambda: images.encode(figures.kernel_picture(result.kernel), formats.PNG, "uint16")[0],
        "compare.png": lambda: _comparison(picture, enlarged, grid, result.kernel, source.name),
    }
    facts = {
        "width": grid.columns.size,
        "height": grid.rows.size,
        "scale": framing.factor(height, width),
        **({} if framing.region is None else {"region": list(framing.box(height, width))}),
        "noise": result.noise,
        "noise_estimated": options.noise is None,
        "kernel": result.kernel.tolist(),
        "notes": list(dict.fromkeys(notes + lost)),
    }
    return Enlarged(content, {name: makers[name]() for name in extras}, facts)


def _comparison(before: Picture, after: Picture, grid: Grid, kernel: Float[np.ndarray, "k k"], name: str) -> bytes:

    crop = figures.detailed_crop(np.nan_to_num(after.pixels[..., :1].clip(-1e9, 1e9)), _COMPARED)
    restored = after.pixels[crop]
    part = [
        Axis(axis.start + side.start * axis.step, axis.step, size)
        for axis, side, size in zip(grid, crop, restored.shape, strict=False)
    ]
    top, left = (max(int(axis.start) - 2, 0) for axis in part)
    low = before.pixels[top : top + _COMPARED + 5, left : left + _COMPARED + 5]
    # Stretched as one, so that equal values look equal in the two.
    both = np.concatenate([pixels.reshape(1, -1, pixels.shape[-1]) for pixels in (low, restored)], 1)
    shown, _ = fitting.stretched(dataclasses.replace(before, pixels=both))
    first, second = np.split(shown[0], [low[..., 0].size])
    plain = regrid.resample(first.reshape(*low.shape[:2], -1), regrid.within(Grid(*part), top, left))
    row = [("before (bicubic)", plain), ("after", second.reshape(*restored.shape[:2], -1)), ("kernel", kernel)]
    return figures.panels([row], name, inches=4.5)
