"""A picture's whole way, from one image file to another."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

import numpy as np

from udke_jax.estimators import crops
from udke_jax.imagefiles import fitting, formats, images
from udke_jax.imagefiles.metadata.transfer import transfer
from udke_jax.imagefiles.picture import Picture
from udke_jax.photo import pipeline
from udke_jax.photo.samples import of_picture, stored_type, to_pixels
from udke_jax.reporting import figures
from udke_jax.resampling.grid import Axis, Grid, resample, within
from udke_jax.storage.paths import npy_bytes

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from pathlib import Path

    from jaxtyping import Float

    from udke_jax.photo.options import Options


SMALLEST = 32  # Pixels on the shorter side.
LEAST_DETAIL = 1.5  # Grey levels.
_COMPARED = 240  # The side of the part that the figure shows, in output pixels.


class Enlarged(NamedTuple):
    content: bytes
    extras: dict[str, bytes]
    facts: dict[str, Any]  # As `--json` gives them. "notes" are the warnings.


class Upload(NamedTuple):
    """A file that is not on the disk."""

    file: BinaryIO
    name: str


class FileEstimate(NamedTuple):
    kernel: Float[np.ndarray, "k k"]
    noise: float  # In 8-bit grey levels.
    compression: float  # The multiplier of JPEG's tables, or 0.


def upscale_file(
    source: Path | Upload,
    kind: formats.Format,
    options: Options,
    metadata: str = "safe",
    extras: Iterable[str] = (),
    progress: Callable[[float], object] | None = None,
) -> Enlarged:
    """The output in the format `kind`, and any of the extras "kernel.npy", "kernel.png" and "compare.png"."""
    picture = images.decode(*source) if isinstance(source, Upload) else images.read(source)
    plan, samples = options.plan(picture.pixels.shape), of_picture(picture)
    images.check_fits(kind, *plan.grid.shape)

    image, kernel, noise, notes, checked = pipeline.run(samples, plan, progress, stored_type(picture))[:5]
    notes = picture.notes + notes
    missing = samples.missing
    del samples  # Memory peaks next, while the result exists in two types.
    image = to_pixels(image, picture, missing, plan.grid)
    enlarged = Picture(image, picture.layout, transfer(picture.metadata, plan.grid, metadata, notes))
    content, lost = images.encode_picture(enlarged, kind)

    makers: dict[str, Callable[[], bytes]] = {
        "kernel.npy": lambda: npy_bytes(kernel),
        "kernel.png": lambda: images.encode(figures.kernel_picture(kernel), formats.PNG, "uint16")[0],
        "compare.png": lambda: _comparison(picture, enlarged, plan.grid, kernel, source.name),
    }
    facts = {
        "width": plan.grid.columns.size,
        "height": plan.grid.rows.size,
        "scale": plan.factor,
        **({} if options.framing.region is None else {"region": list(plan.box)}),
        "noise": noise,
        "noise_estimated": options.noise is None,
        "kernel": kernel.tolist(),
        **checked,
        "notes": list(dict.fromkeys(notes + lost)),
    }
    return Enlarged(content, {name: makers[name]() for name in extras}, facts)


def estimate_file(path: Path, options: Options) -> FileEstimate:
    """A picture with too little detail is refused: a model would answer with the kernel that it expects."""
    picture = images.read(path)
    if min(picture.pixels.shape[:2]) < SMALLEST:
        raise ValueError(f"under {SMALLEST} pixels on a side, it has too little detail to tell its blur")
    plan, samples = options.plan(picture.pixels.shape, restored=False), of_picture(picture)
    found = pipeline.run(samples, plan)
    measured = found.measurement
    if crops.detail_beyond_noise(measured.y, measured.noise) < max(LEAST_DETAIL, measured.noise / 3):
        raise ValueError("it has too little detail to tell its blur")
    return FileEstimate(found.kernel, found.noise, measured.compression)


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
    plain = resample(first.reshape(*low.shape[:2], -1), within(Grid(*part), top, left))
    label = "before" if grid.rows.step == 1 else "before (bicubic)"
    row = [(label, plain), ("after", second.reshape(*restored.shape[:2], -1)), ("kernel", kernel)]
    return figures.panels([row], name, inches=4.5)
