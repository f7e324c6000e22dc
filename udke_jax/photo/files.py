"""A picture's whole way, from one image file to another."""

import dataclasses
from collections.abc import Callable, Collection, Sequence
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from jaxtyping import Float

from udke_jax.estimators import crops
from udke_jax.imagefiles import formats, geometry, images
from udke_jax.imagefiles.nodata import find as find_nodata
from udke_jax.imagefiles.picture import Picture, Pixels, is_fraction
from udke_jax.imagefiles.transfer import georeference, transfer
from udke_jax.photo import pipeline
from udke_jax.photo.options import Options, Plan
from udke_jax.photo.samples import check_declared, of_picture, stored_type, to_pixels
from udke_jax.photo.tiled import Progress
from udke_jax.reporting import figures
from udke_jax.resampling import Axis, Grid, nearest, resample, within
from udke_jax.resources import check_size
from udke_jax.storage.paths import npy_bytes

SMALLEST = 32  # Pixels on the shorter side.
LEAST_DETAIL = 1.5  # Grey levels.
_LONGEST_WORLD_FILE = 2**16  # Bytes.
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
    extras: Collection[str] = (),
    progress: Progress = None,
    *,
    nodata: float | None = None,
    frames: Sequence[Path | Upload] | None = None,
) -> Enlarged:
    """The output in the format `kind`, and any of the extras "kernel.npy", "kernel.png", "compare.png" and "world".

    Each page of a TIFF is restored by itself. The extras and the facts are the first page's, and "pages" has every
    page's facts. `nodata` replaces the value that the file declares. Whatever can be refused is, before any work.
    With `frames`, those are merged into the source.
    """
    pages = _decode(source)
    run: Callable[..., pipeline.Restored] = pipeline.run
    if frames is not None:
        from udke_jax.photo import merge  # Slow to import.

        merge.check_count(1 + len(frames))
        pictures = _as_frames([source, *frames], [pages, *map(_decode, frames)], nodata)
        merge.check(pictures, options.framing.scale or 1)
        run = partial(merge.run, pictures)
    images.check_holds(kind, pages)
    notes = [note for page in pages for note in page.notes]
    plans = [options.plan(page.pixels.shape) for page in pages]
    for page, plan in zip(pages, plans, strict=True):
        _declare(page, nodata)
        images.check_fits(kind, *plan.grid.shape)
    if pages[1:]:  # The outputs are held as pages, as one array and encoded.
        held = sum(np.prod(plan.grid.shape) * page.pixels[0, 0].nbytes for page, plan in zip(pages, plans, strict=True))
        height, width, channels = pages[0].pixels.shape
        check_size(height, width, channels, 3 * held)
    carried = [transfer(page.metadata, plan.grid, metadata, notes) for page, plan in zip(pages, plans, strict=True)]
    world = (
        b"" if isinstance(source, Upload) else _world_file(source, pages[0], plans[0].grid, "world" in extras, notes)
    )

    results = []
    records = []
    for page, plan, kept in zip(pages, plans, carried, strict=True):
        report = progress and (lambda share: progress(share / len(pages)))
        pixels, record = _restore_page(run, page, plan, report, notes, alone=len(pages) == 1)
        results.append(Picture(pixels, page.layout, kept))
        records.append(record)
    content, lost = images.encode_pages(results, kind)

    kernel = np.array(records[0]["kernel"], np.float32)
    makers: dict[str, Callable[[], bytes]] = {
        "kernel.npy": lambda: npy_bytes(kernel),
        "kernel.png": lambda: images.encode(figures.kernel_picture(kernel), formats.PNG, "uint16")[0],
        "compare.png": lambda: _comparison(pages[0], results[0], plans[0].grid, kernel, source.name),
        "world": lambda: world,
    }
    if pages[1:] and set(extras) - {"world"}:
        notes.append(f"the kernel and the figure are those of page 1 of {len(pages)}; --json gives every page's kernel")
    facts = dict(records[0])
    if pages[1:]:
        facts["pages"] = records
    facts["notes"] = list(dict.fromkeys(notes + lost))
    return Enlarged(content, {name: makers[name]() for name in extras}, facts)


def _name(source: Path | Upload) -> str:
    return source.name if isinstance(source, Upload) else str(source)


def _decode(source: Path | Upload) -> list[Picture]:
    if isinstance(source, Upload):
        return images.decode_pages(*source)
    formats.by_content(source)
    with source.open("rb") as file:
        return images.decode_pages(file, str(source))


def _as_frames(
    sources: list[Path | Upload], files: list[list[Picture]], nodata: float | None
) -> list[tuple[str, Picture]]:
    for source, pages in zip(sources, files, strict=True):
        if pages[1:]:
            raise ValueError(f"{_name(source)} has {len(pages)} pages; save each frame as a file of its own")
        _declare(pages[0], nodata)
    return [(_name(source), pages[0]) for source, pages in zip(sources, files, strict=True)]


def _declare(picture: Picture, nodata: float | None) -> None:
    """With NaN for `nodata`, the user says that every number is a measurement."""
    if nodata is not None:
        picture.metadata.nodata = nodata
    check_declared(picture)


def _world_file(source: Path, picture: Picture, grid: Grid, wanted: bool, notes: list[str]) -> bytes:
    """The output's, if it is `wanted`. The notes name the files beside the source that the output will lack."""
    world = formats.world_file(source)
    others = [formats.sidecar(source, suffix) for suffix in (".prj", ".rpb", source.suffix + ".aux.xml")]
    for path in filter(None, others if wanted else [world, *others]):
        notes.append(f"the georeferencing in {path.name} is not carried over")
    if not (world and wanted):
        return b""
    with world.open("rb") as file:
        return georeference(
            geometry.move_world_file, file.read(_LONGEST_WORLD_FILE), picture.metadata, grid, world.name
        )


def _restore_page(
    run: Callable[..., pipeline.Restored], page: Picture, plan: Plan, progress: Progress, notes: list[str], alone: bool
) -> tuple[Pixels, dict[str, Any]]:
    """The output's samples in the file's own type, and the facts about them."""
    options = plan.options
    extent: dict[str, Any] = {"width": plan.grid.columns.size, "height": plan.grid.rows.size, "scale": plan.factor}
    if options.framing.region is not None:
        extent["region"] = list(plan.box)
    missing = None if alone else find_nodata(page.pixels, page.metadata.nodata)
    if missing is not None and missing.all():  # A stack may have an empty page.
        return nearest(page.pixels, plan.grid), extent | {
            "noise": 0.0,
            "noise_in_file_units": 0.0,
            "noise_estimated": False,
            "kernel": [[1.0]],
        }
    samples = of_picture(page)
    image, kernel, noise, found, checked = run(samples, plan, progress, stored_type(page))[:5]
    notes += found
    missing = samples.missing
    white = page.peak if is_fraction(page.pixels) else samples.white
    del samples  # Memory peaks next, while the result exists in two types.
    estimates = {
        "noise": noise,
        "noise_in_file_units": noise * (white / 255),
        "noise_estimated": options.noise is None,
        "kernel": kernel.tolist(),
    }
    return to_pixels(image, page, missing, plan.grid), extent | estimates | checked


def estimate_file(path: Path, options: Options, nodata: float | None = None) -> FileEstimate:
    """A picture with too little detail is refused: a model would answer with the kernel that it expects."""
    picture = images.read(path)
    if min(picture.pixels.shape[:2]) < SMALLEST:
        raise ValueError(f"under {SMALLEST} pixels on a side, it has too little detail to tell its blur")
    _declare(picture, nodata)
    found = pipeline.run(of_picture(picture), options.plan(picture.pixels.shape, restored=False))
    measured = found.measurement
    if crops.detail_beyond_noise(measured.y, measured.noise) < max(LEAST_DETAIL, measured.noise / 3):
        raise ValueError("it has too little detail to tell its blur")
    return FileEstimate(found.kernel, found.noise, measured.compression)


def _comparison(
    before: Picture, after: Picture, grid: Grid, kernel: Float[np.ndarray, "*kernels k k"], name: str
) -> bytes:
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
    shown, _ = images.stretched(dataclasses.replace(before, pixels=both))
    first, second = np.split(shown[0], [low[..., 0].size])
    plain = resample(first.reshape(*low.shape[:2], -1), within(Grid(*part), top, left))
    label = "before" if grid.rows.step == 1 else "before (bicubic)"
    row = [
        (label, plain),
        ("after", second.reshape(*restored.shape[:2], -1)),
        ("kernel", figures.kernel_picture(kernel)[..., 0]),
    ]
    return figures.panels([row], name, inches=4.5)
