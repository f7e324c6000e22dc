"""From the folders that a user names to test sets: stored ones, published pairs, or photos to degrade."""

from __future__ import annotations

import dataclasses
import warnings
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from udke_jax import choices
from udke_jax.data import sources
from udke_jax.data.tfds import from_tfds
from udke_jax.degradation.checks import as_scale
from udke_jax.evaluation import cases
from udke_jax.evaluation.datasets import layouts, stored
from udke_jax.evaluation.datasets.checks import check_truths
from udke_jax.evaluation.datasets.names import folder_role, folder_scale, marks_of, some
from udke_jax.evaluation.datasets.published import paired_set
from udke_jax.evaluation.protocols import PROTOCOLS
from udke_jax.imagefiles import formats
from udke_jax.imagefiles.sets import find_ranges, parse_range
from udke_jax.kernels.files import fit_pool, load_pool
from udke_jax.storage import paths

if TYPE_CHECKING:
    import os
    from collections.abc import Sequence
    from contextlib import ExitStack

    from udke_jax.data.sources import Photo
    from udke_jax.evaluation.cases import TestSet

    Name = str | os.PathLike[str]


def default_scale(protocol: str | None) -> int:
    """Where no model sets it."""
    return 1 if protocol == "levin" else 2


@dataclasses.dataclass(frozen=True)
class Selection:
    """The flags of `udke evaluate` that choose and degrade the test sets."""

    data: Sequence[Name] = ()
    lr: Name | None = None
    hr: Name | None = None
    tfds: Sequence[str] = ()
    tfds_dir: str | None = None
    protocol: str | None = None
    scale: int = 2
    noise: Sequence[float] = ()
    kernels: Any = ()  # Files and folders, or an array.
    flip_kernels: bool = False
    each_kernel: bool = False
    jpeg: int | None = None
    every: int = 1
    seed: int = 0
    value_range: Any = None
    align: str = "center"

    def __post_init__(self) -> None:
        as_scale(self.scale)
        if self.every < 1 or self.seed < 0:
            raise ValueError("--every must be at least 1, and --seed at least 0")
        for name, known in (("protocol", choices.PROTOCOLS), ("align", choices.GRIDS)):
            if getattr(self, name) not in (None, *known):
                raise ValueError(f"{name} is {getattr(self, name)!r}; choose one of {', '.join(known)}")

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
            sets.append(self._degraded(spec, sorted(photos, key=lambda photo: photo.name)))
        for index, test_set in enumerate(sets):
            if any(other.name == test_set.name for other in sets[:index]):  # Or their means would be merged.
                test_set.name += f" ({index + 1})"
        return sets

    def folder(self, folder: Path) -> list[TestSet]:
        """Whatever the folder holds."""
        title = folder.resolve().name
        if stored.is_stored(folder):
            self._refuse_degrading(folder, levels=0)
            return [self._thinned(stored.read_set(folder, self.scale), folder)]
        if not (found := layouts.find(folder, self.scale)):
            return [self._truths(title, folder, sources.list_photos(folder), insist=False)]
        if spare := layouts.outside(folder, found, self.scale):
            warnings.warn(f"{folder} holds pairs, so what is not part of one is left out: {some(spare)}", stacklevel=2)
        sets = []
        for layout in found:
            shares = sum(other.folder == layout.folder for other in found) > 1
            parts = (layout.low.folder if shares else layout.folder).relative_to(folder).parts
            name = "/".join([title, *(part for part in parts if shares or not folder_scale(part))])
            if layout.folder != folder and stored.is_stored(layout.folder):
                sets += [dataclasses.replace(one, name=name) for one in self.folder(layout.folder)]
            else:
                sets.append(self._paired(name, layout, folder))
        return sets

    def sides(self, lr: Path | None, hr: Path | None) -> list[TestSet]:
        """Pairs from two folders. Alone, `lr` is scored without truths, and `hr` is degraded."""
        if lr:
            return [self._paired(_title(lr), layouts.given(lr, hr, self.scale), lr)]
        if hr:
            files, wanted = sources.list_photos(hr), set(layouts.truths(hr, self.scale))
            return [self._truths(_title(hr), hr, [file for file in files if file in wanted] or files, insist=True)]
        return []

    @cached_property
    def _recipe(self) -> cases.Recipe:
        protocol = PROTOCOLS[self.protocol or "camera"]
        size = 11 if protocol.name == "paper" else None
        if hasattr(self.kernels, "shape"):
            stack = self.kernels if self.kernels.ndim > 2 else [self.kernels]
            pool = fit_pool({f"kernel {i}": kernel for i, kernel in enumerate(stack)}, size, self.flip_kernels)
        else:
            pool = load_pool(map(Path, self.kernels), size, self.flip_kernels)
        return cases.Recipe(protocol, self.scale, pool, self.seed, self.each_kernel, self.jpeg)

    def _truths(self, title: str, folder: Path, files: list[Path], insist: bool) -> TestSet:
        check_truths(folder, files, insist)
        photos, ranges = sources.from_files(folder, files, parse_range(self.value_range))
        return self._degraded(title, photos, f"; {ranges}")

    def _degraded(self, title: str, photos: Sequence[Photo], remark: str = "") -> TestSet:
        made = cases.degraded_set(title, photos[:: self.every], self._recipe, self.noise or [0.0])
        count = f"{len(photos)} truth{'s' * (len(photos) != 1)}"
        made.origin = f"{count}, degraded at x{made.scale} under {made.protocol.name}{remark}"
        made.skipped = {
            photo.name: (photo.alias,) if photo.alias else () for i, photo in enumerate(photos) if i % self.every
        }
        return made

    def _paired(self, title: str, layout: layouts.Pairing, folder: Path) -> TestSet:
        self._refuse_degrading(folder, levels=1)
        sides = filter(None, [layout.high, layout.low])
        files = (path for side in sides for found in side.files.values() for path in found)
        ranges = find_ranges(files, parse_range(self.value_range), folder)
        noise = self.noise[0] if self.noise else None
        protocol = PROTOCOLS[self.protocol] if self.protocol else None
        made = paired_set(title, layout, self.scale, noise, self.align, self.flip_kernels, ranges, protocol)
        return self._thinned(made, folder)

    def _refuse_degrading(self, folder: Path, levels: int) -> None:
        degrades = self.protocol and not (levels and PROTOCOLS[self.protocol].best_shift)  # Levin's also scores pairs.
        if degrades or len(self.kernels) or self.each_kernel or self.jpeg or len(self.noise) > levels:
            raise ValueError(
                f"{folder} is degraded already, so --protocol, --kernels, --jpeg and --noise cannot change it; "
                "to degrade its truths afresh, pass their folder as --hr DIR alone"
            )

    def _thinned(self, ready: TestSet, folder: Path) -> TestSet:
        if not ready.cases:
            raise ValueError(f"{folder}: the folder holds no images")
        skipped = {case.name: case.aliases for i, case in enumerate(ready.cases) if i % self.every}
        return dataclasses.replace(ready, cases=ready.cases[:: self.every], skipped=skipped)


def holds_pairs(folder: Path, scale: int) -> bool:
    """Whether it has LR pictures with their truths, in one of the layouts."""
    files = formats.list_files(folder) if folder.is_dir() else []
    roles = {folder_role(part, True) for file in files for part in file.relative_to(folder).parts[:-1]}
    roles |= {marks_of(file.stem).role for file in files}
    return {"lr", "hr"} <= roles and any(layout.high for layout in layouts.find(folder, scale))


def _title(side: Path) -> str:
    """`Set5` for `Set5/LR_bicubic/X2`."""
    folder = side.resolve()
    if folder_scale(folder.name) and not folder_role(folder.name):
        folder = folder.parent
    # DIV2K's folders say more than the one that holds them.
    generic = folder_role(folder.name, True) and "div2k" not in folder.name.lower()
    return (folder.parent if generic else folder).name or side.name
