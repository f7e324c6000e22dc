"""An uploaded file: opening it, choosing a region of it, and enlarging it."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from udke_jax.imagefiles import formats, images
from udke_jax.model.tiles import STEP
from udke_jax.page import views
from udke_jax.photo.files import Enlarged, Upload, upscale_file

if TYPE_CHECKING:
    from collections.abc import Callable
    from pathlib import Path

    from udke_jax.page.settings import Box, ServedModels, Settings


LARGE = 400_000  # Input pixels, past which a picture gets a preview first.
REGION = 288, 192  # With its margins this is two tiles of one shape, so moving it compiles nothing.
LARGEST_SHOWN = 50_000_000  # Output pixels. Of a result past this, which a browser may fail to draw, a part is shown.


class Uploaded(NamedTuple):
    path: Path
    name: str
    width: int
    height: int
    kind: formats.Format  # Of its output.
    levels: views.Levels
    overview: bytes
    detail: tuple[float, float]

    @property
    def large(self) -> bool:
        return self.width * self.height > LARGE

    def region(self, across: float, down: float) -> Box:
        """Around the point at these shares of the width and height."""
        w, h = min(REGION[0], self.width), min(REGION[1], self.height)
        x, y = (
            min(max(round((share * length - side / 2) / STEP) * STEP, 0), length - side)
            for share, length, side in ((across, self.width, w), (down, self.height, h))
        )
        return x, y, w, h


class Rendering(NamedTuple):
    settings: Settings
    facts: dict[str, Any]
    command: list[str]
    name: str
    file: Path
    pair: tuple[Path, Path]  # Bicubic, then ours.
    cropped: bool  # Whether the pair shows only a part of the file.
    kernel: bytes


def open_photo(path: Path, name: str) -> Uploaded:
    with path.open("rb") as file:
        picture = images.decode_pages(file, name)[0]
        file.seek(0)
        kind = formats.identify(file.read(formats.HEADER), name)
        file.seek(0)
        kind = kind if kind.depths else images.lossless_format(file, kind)
    levels = views.levels_of(picture)
    small = views.overview(views.shown(picture, levels))
    height, width = picture.pixels.shape[:2]
    return Uploaded(
        path, name, width, height, kind, levels, views.png(small, picture.metadata), views.detailed_point(small)
    )


def enlarge(
    photo: Uploaded,
    settings: Settings,
    region: Box,
    served: ServedModels,
    folder: Path,
    progress: Callable[[float], object],
) -> Rendering:
    """Fill the new `folder`. The pair shows `region` if the whole result is too large to show."""

    def run(settings: Settings, progress: Callable[[float], object] | None) -> Enlarged:
        with photo.path.open("rb") as file:
            return upscale_file(Upload(file, photo.name), photo.kind, settings.options(served), progress=progress)

    enlarged = run(settings, progress)
    progress(0)  # A chance to stop.
    facts, name = enlarged.facts, settings.output_name(photo.name, photo.kind)
    cropped = facts["width"] * facts["height"] > LARGEST_SHOWN
    # Restoring the region again takes less time and memory than decoding so large a result.
    shown = run(settings._replace(region=region), None) if cropped else enlarged
    box = region if cropped else settings.region or (0, 0, photo.width, photo.height)
    with photo.path.open("rb") as file:
        before = images.decode_pages(file, photo.name)[0]
    pair = views.comparison(before, images.decode_pages(io.BytesIO(shown.content), name)[0], box, photo.levels)
    progress(0)

    folder.mkdir()
    result, plain, ours = (folder / file for file in ("result", "bicubic.png", "udke.png"))
    for path, content in zip((result, plain, ours), (enlarged.content, *pair), strict=True):
        path.write_bytes(content)
    command, kernel = settings.command(photo.name, photo.kind, served), views.kernel_png(np.array(facts["kernel"]))
    return Rendering(settings, facts, command, name, result, (plain, ours), cropped, kernel)
