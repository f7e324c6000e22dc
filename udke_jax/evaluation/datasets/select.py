"""From the folders that a user names to test sets: stored ones, ready-made pairs, or photos to degrade."""

import dataclasses
import os
import re
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from udke_jax import choices
from udke_jax.data.sources import Photo
from udke_jax.data.tfds import from_tfds
from udke_jax.evaluation.cases import Case, Recipe, TestSet, check_scale, degraded_set, mean_of
from udke_jax.evaluation.datasets import checks, names, stored
from udke_jax.evaluation.protocols import PAIRS, PROTOCOLS, Protocol
from udke_jax.imagefiles import formats
from udke_jax.imagefiles.sets import find_ranges, parse_range
from udke_jax.kernels.files import fit_pool, load_pool, read_kernel
from udke_jax.kernels.ops import Kernel, centre, centroid, fitted, normalise, roughly_centred
from udke_jax.storage import paths

Name = str | os.PathLike[str]


def listed(value: Any) -> list[Any]:
    """None, one value or several, as a list."""
    if value is None:
        return []
    return [value] if isinstance(value, os.PathLike) or np.isscalar(value) else list(value)


@dataclasses.dataclass
class Selection:
    """The options of `udke evaluate` and `udke degrade` that choose and degrade the test sets."""

    data: Any = ()  # Folders.
    protocol: str | None = None
    noise: Any = ()  # Levels.
    lr: Name | None = None
    hr: Name | None = None
    tfds: Any = ()  # Names.
    tfds_dir: str | None = None
    scale: Any = None  # By default 2, or 1 under Levin's protocol.
    kernels: Any = ()  # Files and folders, or an array.
    flip_kernels: bool = False
    each_kernel: bool = False
    jpeg: int | None = None
    every: int = 1
    seed: int = 0
    value_range: Any = None
    align: str = "center"

    def __post_init__(self) -> None:
        self.data = listed(self.data)
        self.tfds = listed(self.tfds)
        self.noise = [float(level) for level in listed(self.noise)]
        if not hasattr(self.kernels, "shape"):
            self.kernels = listed(self.kernels)
        if self.scale is None:
            self.scale = 1 if self.protocol == "levin" else 2
        check_scale(self.scale)
        if self.every < 1 or self.seed < 0:
            raise ValueError("--every must be at least 1, and --seed at least 0")
        if not all(0 <= level <= 255 for level in self.noise):
            raise ValueError(f"noise levels must be from 0 to 255 grey levels, not {self.noise}")
        for name, known in (("protocol", choices.PROTOCOLS), ("align", choices.GRIDS)):
            if getattr(self, name) not in (None, *known):
                raise ValueError(f"{name} is {getattr(self, name)!r}; choose one of {', '.join(known)}")

    @property
    def inputs(self) -> list[paths.Location]:
        """The files and folders that are read."""
        given = [*self.data, self.lr, self.hr, *self.kernels]
        return [paths.parse(name) for name in given if isinstance(name, str | os.PathLike)]

    def test_sets(self, copies: ExitStack) -> list[TestSet]:
        """Folders in a bucket are copied to a disk, and stay there until `copies` is closed."""
        if not (self.data or self.tfds or self.lr or self.hr):
            raise ValueError("no test set: pass --data DIR, --lr DIR --hr DIR or --tfds NAME")

        def local(name: Name) -> Path:
            return copies.enter_context(paths.on_disk(paths.parse(name)))

        sets = [found for name in self.data for found in self.folder(local(name))]
        sets += self.sides(*(local(name) if name else None for name in (self.lr, self.hr)))
        for spec in self.tfds:
            photos = from_tfds(spec, self.tfds_dir, "validation", parse_range(self.value_range))
            sets.append(self.degraded(spec, sorted(photos, key=lambda photo: photo.name)))
        for index, test_set in enumerate(sets):
            if any(other.name == test_set.name for other in sets[:index]):  # Or their means would be merged.
                test_set.name += f" ({index + 1})"
        return sets

    def folder(self, folder: Path) -> list[TestSet]:
        """Whatever the folder holds."""
        title = folder.resolve().name
        if stored.is_stored(folder):
            return [self._stored(title, folder)]
        _refuse_reports(folder)
        found = names.find(folder, self.scale)
        if not found:
            return [self.degraded(title, *self.truths(folder))]
        sets = []
        for layout in found:
            parts = [title, *layout.folder.relative_to(folder).parts, layout.name]
            name = "/".join(part for part in parts if not re.fullmatch(f"(?i)|(x|image_srf_)?{self.scale}", part))
            name = name or title
            sets.append(
                self._stored(name, layout.folder) if stored.is_stored(layout.folder) else self._paired(name, layout)
            )
        used = [path for layout in found for pair in layout.pairs for path in pair.files]
        sets[-1].origin += _unused(folder, used)
        return sets

    def sides(self, lr: Path | None, hr: Path | None) -> list[TestSet]:
        """Pairs from two folders. Alone, `lr` is scored without truths, and `hr` is degraded."""
        if lr:
            return [self._paired(_title(lr), names.given(lr, hr, self.scale))]
        return [self.degraded(_title(hr), *self.truths(hr, named_so=True))] if hr else []

    def truths(self, folder: Path, named_so: bool = False) -> tuple[list[Photo], str]:
        """The folder's sharp pictures, and a remark on them. Unless they are `named_so` by --hr, their names count."""
        _refuse_reports(folder)
        files = names.truths(folder, self.scale)
        if not files:
            raise ValueError(f"{folder}: the folder holds no images")
        # `input` beside `target` is a side of pairs, whereas `low` and `high` may as well hold unrelated photos.
        sides = {file for file in names.not_truths(folder, files) if file.parent.name.lower() != "low"}
        for file in () if named_so else files:
            if file in sides or _named_lr(file, folder):
                raise ValueError(
                    f"{file} is named like a degraded picture, but has no partner of the same name. To score pairs, "
                    f"{names.CHOOSE}; if all are sharp, rename it, or give `udke evaluate` --hr DIR alone"
                )
        ranges = find_ranges(files, parse_range(self.value_range), folder)
        checks.check_truths(folder, files, ranges)
        photos = [Photo(file.relative_to(folder).as_posix(), "", partial(ranges.read, file)) for file in files]
        return sorted(photos, key=lambda photo: photo.name), f"; {ranges.description}{_unused(folder, files)}"

    def degraded(self, title: str, photos: Sequence[Photo], remark: str = "") -> TestSet:
        made = degraded_set(title, photos[:: self.every], self._recipe, self.noise or [0.0])
        made.origin = f"{stored.count(photos, 'truth')}, degraded at x{made.scale} under {made.protocol.name}{remark}"
        made.skipped = {photo.name: () for index, photo in enumerate(photos) if index % self.every}
        return made

    @cached_property
    def _recipe(self) -> Recipe:
        protocol = PROTOCOLS[self.protocol or "camera"]
        if hasattr(self.kernels, "shape"):
            stack = self.kernels if self.kernels.ndim > 2 else [self.kernels]
            pool = fit_pool({f"kernel {i}": kernel for i, kernel in enumerate(stack)}, None, self.flip_kernels)
        else:
            pool = load_pool(map(Path, self.kernels), None, self.flip_kernels, self.scale)
        if protocol.name == "paper":  # The cut is part of that protocol, and the cut kernel is the true one.
            pool = {name: fitted(kernel, 11) for name, kernel in pool.items()}
        return Recipe(protocol, self.scale, pool, self.seed, self.each_kernel, self.jpeg)

    def _stored(self, title: str, folder: Path) -> TestSet:
        self._refuse_degrading(folder, bool(self.protocol or self.noise))
        return self._thinned(dataclasses.replace(stored.read_set(folder), name=title))

    def _paired(self, title: str, layout: names.Layout) -> TestSet:
        """A file without a partner makes a case too, which fails by name."""
        self._refuse_degrading(layout.folder, self.protocol not in (None, "levin") or len(self.noise) > 1)
        protocol = PROTOCOLS["levin"] if self.protocol else dataclasses.replace(PAIRS, grid=choices.GRIDS[self.align])
        files = {pair.name: pair.files for pair in layout.pairs}
        ranges = find_ranges(chain(*files.values()), parse_range(self.value_range), layout.folder)
        kernel_files = names.true_kernels(layout, self.scale)
        kernels = {name: _true_kernel(path, self.flip_kernels, protocol) for name, path in kernel_files.items()}
        cases = []
        for pair in layout.pairs:
            label = kernel_files[pair.name].name if pair.name in kernels else "unknown"
            load = partial(stored.load_pair, pair, self.scale, ranges)
            aliases = tuple(Path(pair.name).with_name(path.stem).as_posix() for path in files[pair.name])
            cases.append(Case(pair.name, next(iter(self.noise), None), label, kernels.get(pair.name), load, aliases))
        example = " with ".join(os.path.relpath(path, layout.folder) for path in max(files.values(), key=len))
        kind = "LR picture" if layout.pairs[0].high is None else "pair"
        origin = f"{stored.count(cases, kind)} at x{self.scale}, such as {example}; {ranges.description}"
        if kernels:
            origin += f"; true kernels from {os.path.relpath(min(kernel_files.values()).parent, layout.folder)}"
        return self._thinned(TestSet(title, protocol, self.scale, cases, mean_of(kernels.values()), origin))

    def _refuse_degrading(self, folder: Path, asked: bool) -> None:
        if asked or len(self.kernels) or self.each_kernel or self.jpeg:
            raise ValueError(
                f"{folder} is degraded already, so --protocol, --kernels, --jpeg and --noise cannot change it; "
                "to degrade its truths afresh, pass their folder as --hr DIR alone"
            )

    def _thinned(self, ready: TestSet) -> TestSet:
        skipped = {case.name: case.aliases for index, case in enumerate(ready.cases) if index % self.every}
        return dataclasses.replace(ready, cases=ready.cases[:: self.every], skipped=skipped, ready_made=True)


def holds_pairs(folder: Path, scale: int) -> bool:
    """Whether it has LR pictures with their truths, in one of the layouts."""
    return folder.is_dir() and any(pair.high for layout in names.find(folder, scale) for pair in layout.pairs)


def _refuse_reports(folder: Path) -> None:
    """Their figures and saved pictures would pass for test pictures."""
    for file in formats.list_files(folder):
        if file.name in ("results.json", "cells.json") and re.match(rb'{\s*"format": "udke-jax', file.read_bytes()):
            raise ValueError(f"{file.parent} holds a report, and is among the test pictures; move the report out")


def _named_lr(file: Path, folder: Path) -> bool:
    top = folder.resolve()
    if re.fullmatch(r"(?i)x\d", top.name):  # As in `LR_bicubic/X2`.
        top = top.parent
    for name in (top.name, *file.relative_to(folder).parts[:-1]):
        if names.folder_side(name, words="blur" in name.lower())[0] == "lr":
            return True
    return names.file_side(file.stem, words=False) == "lr"


def _unused(folder: Path, used: list[Path]) -> str:
    spare = set(formats.list_images(folder)).difference(used)
    places = {file.relative_to(folder).parent if file.parent != folder else file.name for file in spare}
    return f"; not used: {names.some(sorted(map(str, places)))}" if places else ""


def _true_kernel(path: Path, flip: bool, protocol: Protocol) -> Kernel:
    kernel = normalise(read_kernel(path, flip))
    if protocol.best_shift:  # The score forgives part of a pixel, and interpolation would thicken a thin trail.
        return roughly_centred(kernel)
    # Kernel PSNR depends on the support, so a kernel that is all but centred keeps its own.
    centred = centre(kernel)
    return fitted(centred, len(kernel if np.abs(centroid(kernel)).max() < 0.25 else centred))


def _title(side: Path) -> str:
    """`Set5` for `Set5/LR_bicubic/X2`. DIV2K's folders say more than the one that holds them."""
    folder = side.resolve()
    if re.fullmatch(r"(?i)x?[2-8]", folder.name):
        folder = folder.parent
    generic = names.folder_side(folder.name)[0] and "div2k" not in folder.name.lower()
    return (folder.parent if generic else folder).name or side.name
