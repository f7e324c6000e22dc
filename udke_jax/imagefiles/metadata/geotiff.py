"""Georeferencing: keeping each output pixel on the ground that it shows."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from pathlib import Path

    from udke_jax.resampling.grid import Grid


PIXEL_SCALE, TIE_POINTS, MATRIX, KEYS, DOUBLES, NAMES, RPC = 33550, 33922, 34264, 34735, 34736, 34737, 50844
TYPES = {PIXEL_SCALE: "d", TIE_POINTS: "d", MATRIX: "d", KEYS: "H", DOUBLES: "d", NAMES: "s", RPC: "d"}
GDAL_METADATA, GDAL_NODATA = 42112, 42113
_PIXEL_IS_POINT = (1025, 0, 1, 2)


def carry(tags: dict[int, Any], grid: Grid) -> dict[int, Any]:
    """The tags for the output. Raises ValueError if they are malformed."""
    start, step = np.array([(axis.start, axis.step) for axis in (grid.columns, grid.rows)]).T
    from_centres = start + (step - 1) / 2  # Where raster position 0 is the middle of the first pixel, not its corner.
    if _PIXEL_IS_POINT in map(tuple, np.reshape(tags.get(KEYS, ()), (-1, 4))):
        start = from_centres
    moved = {tag: np.array(tags[tag], float).ravel() for tag in (PIXEL_SCALE, TIE_POINTS, MATRIX, RPC) if tag in tags}
    if TIE_POINTS in moved:
        points = moved[TIE_POINTS].reshape(-1, 6)
        if PIXEL_SCALE in moved and len(points) == 1:  # Many readers take this point for the corner, so it stays there.
            points[:, 3:5] += (start + (step - 1) * points[:, :2]) * moved[PIXEL_SCALE][:2] * (1, -1)
        else:
            points[:, :2] = (points[:, :2] - start) / step
    if PIXEL_SCALE in moved:
        moved[PIXEL_SCALE][:2] *= step
    if MATRIX in moved:
        matrix = moved[MATRIX].reshape(4, 4)
        matrix[:, 3] += matrix[:, :2] @ start
        matrix[:, :2] *= step
    if RPC in moved:  # A satellite's camera model: these are its offsets and scales of line and sample.
        model = moved[RPC].reshape(92)
        model[2:4] = ((model[2:4][::-1] - from_centres) / step)[::-1]
        model[7:9] /= step[::-1]
    return tags | {tag: tuple(values.tolist()) for tag, values in moved.items()}


def without_statistics(gdal: str) -> str:
    """GDAL would trust the old picture's minimum, maximum and deviation."""
    return re.sub(r'\s*<Item name="STATISTICS_[^>]*>[^<]*</Item>', "", gdal)


def sidecars(path: Path) -> list[Path]:
    """The files beside a picture that place it on a map."""
    suffix = path.suffix.lower()
    endings = [suffix[:2] + suffix[-1:] + "w", suffix + "w", ".wld", ".rpb", suffix + ".aux.xml"] if suffix else []
    names = (path.with_name(path.stem + spelling) for ending in endings for spelling in (ending, ending.upper()))
    return list({name.name.lower(): name for name in names if name.is_file()}.values())
