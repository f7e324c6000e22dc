"""Gathering a run's photos and kernels, and keeping its validation pictures out of training."""

import warnings
import zlib
from itertools import chain, compress
from pathlib import Path
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from udke_jax.data import generated, holdout, sources
from udke_jax.data.pipeline import Cached, cache_photos
from udke_jax.data.tfds import from_tfds
from udke_jax.evaluation.cases import TestSet
from udke_jax.evaluation.datasets import stored
from udke_jax.evaluation.datasets.names import not_truths, some
from udke_jax.imagefiles.picture import to_rgb
from udke_jax.imagefiles.sets import parse_range
from udke_jax.storage import paths
from udke_jax.training import validation
from udke_jax.training.api import kernel_pool
from udke_jax.training.config import pair_share, split_list
from udke_jax.training.pairs import cache_pairs
from udke_jax.training.workdir import read_record


class Dataset(NamedTuple):
    photos: list[Cached]  # To simulate on.
    pairs: list[Cached]
    left_out: list[Cached]  # Those of the validation set, and others of their scenes.
    validation: TestSet
    kernels: validation.Pool
    description: str


def gather(
    config: ConfigDict,
    side: int,
    cache: Path,
    copy: Path,
    kept: paths.Location | None,
    crop: int = 0,
    simulate: Any = None,
    same_pools: bool = False,
) -> Dataset:
    """Decode the photos into `cache`, and put the validation set into `copy`.

    Args:
        config: The run's.
        side: Photos narrower than this are skipped.
        cache: A folder on a disk.
        copy: A new folder on a disk.
        kept: The validation set of the run that is resumed. Without it, photos are held back for a new one.
        crop: Keep only so wide a middle of each photo.
        simulate: The user's simulator, which then makes the validation set too.
        same_pools: The run has trained on these pools already, perhaps in a release that did not check them.
    """
    kernels = kernel_pool(config, checked=not same_pools)
    pairs = cache_pairs(config, cache, side) if config.data.pairs else []
    real, drawn, ranges = _photos(config.data, cache, side, crop) if pair_share(config.data) < 1 else ([], [], [])
    if kept and (kept / "manifest.json").exists():
        paths.copy_folder(kept, copy)
    else:
        # Ranking by a hash of the name spreads the choice over the sources.
        ranked = sorted(pairs or real or drawn, key=lambda photo: zlib.crc32(ascii(photo.name).encode()))
        count = max(1, min(config.data.validation, len(ranked) // 4))
        validation.write_set(copy, ranked[:count], kernels, config, simulate)
    test_set = stored.read_set(copy)
    everything = real + drawn + pairs

    # By content, since photos may have been added or renamed since the set was made.
    truths = [to_rgb(truth) for truth, _ in (case.load() for case in test_set.cases) if truth is not None]
    originals = holdout.originals(truths, everything)
    held = set(chain(*originals))
    scenes = [found[0].pixels() if found else truth for found, truth in zip(originals, truths, strict=True)]
    others = [photo for photo in everything if photo not in held]
    repeated = holdout.show_again((photo.pixels() for photo in others), scenes)
    twins = list(compress(others, repeated))
    free = list(compress(others, ~repeated))
    photos = [photo for photo in free if not photo.paired]
    paired = [photo for photo in free if photo.paired]
    if twins:
        warnings.warn(f"not training on {some(p.name for p in twins)}: the same scenes are held back", stacklevel=2)
    if (real + drawn and not photos) or (pairs and not paired):
        raise ValueError("every photo shows a scene that is held back for validation; add photos of other scenes")
    counts = [f"{len(found)} training {kind}" for kind, found in (("photos", photos), ("pairs", paired)) if found]
    description = ", ".join([*counts, f"{len(truths)} held back", *dict.fromkeys(ranges)])
    return Dataset(photos or paired, paired, [*held, *twins], test_set, kernels, description)


def named_cache(data: ConfigDict) -> Path | None:
    if not data.cache:
        return None
    cache = paths.parse(data.cache)
    if not isinstance(cache, Path):
        raise ValueError(f"data.cache is {cache}, but must be on a disk")
    return cache.expanduser()


def _photos(data: ConfigDict, cache: Path, side: int, crop: int) -> tuple[list[Cached], list[Cached], list[str]]:
    """The real ones, the generated ones, and each folder's range."""

    def cropped(photo: sources.Photo) -> sources.Photo:
        return photo._replace(load=lambda: holdout.middle(photo.load(), crop)) if crop else photo

    given = parse_range(data.range)
    folders = [Path(folder).expanduser() for folder in split_list(data.folders)]
    found = [sources.from_files(folder, _sharp_files(folder), given, "--config.data.range=") for folder in folders]
    sets = [from_tfds(spec, data.tfds_dir, value_range=given) for spec in split_list(data.tfds)]
    photos = map(cropped, chain(*(photos for photos, _ in found), *sets))
    real = list({photo.path: photo for photo in cache_photos(photos, cache, side)}.values())
    if (folders or sets) and len(real) < 2:
        raise ValueError(f"only {len(real)} photos are readable and at least {side} pixels wide; training needs 2")
    drawings = generated.photos("synthetic", generated.pattern, data.synthetic, side + side // 4)
    drawings += generated.photos("screen", generated.screen, data.screens, 2 * side)
    drawings += generated.photos("facade", generated.facade, data.facades, side + side // 4)
    drawings += generated.photos("page", generated.page, data.pages, 2 * side)
    drawn = cache_photos(drawings, cache, side)
    if len(real or drawn) < 2:
        raise ValueError("no training data: set --config.data.folders=DIR or --config.data.tfds=NAME")
    return real, drawn, [description for _, description in found]


def _sharp_files(folder: Path) -> list[Path]:
    """The folder's pictures, less the LR side of any pairs and the validation set of any run inside it."""
    files = sources.list_photos(folder)
    runs = {parent.parent for parent in {p for file in files for p in file.parents} if parent.name == "validation"}
    written = {run / "validation" for run in runs if run.is_relative_to(folder) and read_record(run)}
    files = [file for file in files if written.isdisjoint(file.parents)]
    if degraded := not_truths(folder, files):
        names = some(file.relative_to(folder) for file in sorted(degraded))
        warnings.warn(f"{folder} holds pairs, so only its HR pictures are trained on, and not {names}", stacklevel=2)
    return [file for file in files if file not in degraded]
