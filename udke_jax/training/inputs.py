"""Gathering the photos and kernels that a config names."""

from __future__ import annotations

import zlib
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from udke_jax.data import sources
from udke_jax.data.facades import facade_photos
from udke_jax.data.pipeline import Cached, cache_photos
from udke_jax.data.pool import load_pool
from udke_jax.data.screens import screen_photos
from udke_jax.data.synthetic import synthetic_photos
from udke_jax.io import storage
from udke_jax.training.config import split_list

if TYPE_CHECKING:
    from ml_collections import ConfigDict

    from udke_jax.data.pool import Kernel


def named_cache(data: ConfigDict) -> Path | None:
    if not data.cache:
        return None
    if not isinstance(cache := storage.parse(data.cache), Path):
        raise ValueError(f"data.cache is {cache}, but must be on a disk")
    return cache.expanduser()


def gather_photos(data: ConfigDict, cache: Path, side: int, corner: int = 0) -> tuple[list[Cached], list[Cached]]:
    """The training photos, and those held back for validation. `corner` keeps only so wide a piece of each."""

    def cut(photo: sources.Photo) -> sources.Photo:
        return photo._replace(load=lambda: photo.load()[:corner, :corner]) if corner else photo

    folders = [sources.from_folder(Path(folder).expanduser()) for folder in split_list(data.folders)]
    sets = [sources.from_tfds(spec, data.tfds_dir) for spec in split_list(data.tfds)]
    real = list({photo.path: photo for photo in cache_photos(map(cut, chain(*folders, *sets)), cache, side)}.values())
    if (folders or sets) and len(real) < 2:
        raise ValueError(f"only {len(real)} photos are readable and at least {side} pixels wide; training needs 2")
    drawings = synthetic_photos(data.synthetic, side + side // 4) + screen_photos(data.screens, 2 * side)
    made = cache_photos(drawings + facade_photos(data.facades, side + side // 4), cache, side)
    if len(source := real or made) < 2:
        raise ValueError("no training data: set --config.data.folders=DIR or --config.data.tfds=NAME")
    # Ranking by a hash of the name spreads the choice over the sources and keeps it when photos are added.
    ranked = sorted(source, key=lambda photo: zlib.crc32(ascii(photo.name).encode()))
    held = ranked[: max(1, min(data.validation, len(source) // 4))]
    return [photo for photo in real + made if photo not in held], held


def gather_kernels(camera: ConfigDict, size: int) -> dict[str, Kernel]:
    return load_pool([Path(path).expanduser() for path in split_list(camera.pools)], size, camera.flip_pools)
