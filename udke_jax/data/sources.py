"""Photos in folders."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from udke_jax.imagefiles import formats
from udke_jax.imagefiles.sets import Range, find_ranges
from udke_jax.storage import paths


class Photo(NamedTuple):
    name: str
    identity: str  # Changes when the content may have.
    load: Callable[[], Float[np.ndarray, "h w c"]]  # Grey or RGB, in [0, 1].


def list_photos(folder: Path) -> list[Path]:
    """In name order, subfolders included."""
    if not isinstance(place := paths.parse(folder), Path):
        raise ValueError(f"photos are read from a disk: copy or mount {place} first")
    if not (files := formats.list_images(folder)):
        raise ValueError(f"{folder}: the folder holds no images")
    return files


def from_files(
    folder: Path, files: list[Path], value_range: Range | None = None, flag: str = "--range="
) -> tuple[list[Photo], str]:
    """These files of the folder as one set, and its range in words."""
    ranges = find_ranges(files, value_range, folder, flag)
    photos = []
    for path in files:
        stamp = (path.stat().st_size, path.stat().st_mtime_ns) if path.exists() else None
        identity = repr((str(path.resolve()), stamp, *filter(None, [ranges.uint16, ranges.other])))
        photos.append(Photo(path.relative_to(folder).as_posix(), identity, partial(ranges.read, path)))
    return photos, ranges.description
