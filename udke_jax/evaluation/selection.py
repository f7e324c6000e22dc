"""From the folders that a user names to test sets: stored ones, published pairs, or photos to degrade."""

from __future__ import annotations

import dataclasses
import warnings
from typing import TYPE_CHECKING

from udke_jax.data import sources
from udke_jax.evaluation import cases, layouts, mixtures, pairs
from udke_jax.evaluation.names import folder_role, folder_scale, some
from udke_jax.evaluation.published import paired_set
from udke_jax.evaluation.sides import truths

if TYPE_CHECKING:
    from collections.abc import Sequence
    from pathlib import Path

    from udke_jax.data.sources import Photo
    from udke_jax.evaluation.cases import TestSet


@dataclasses.dataclass(frozen=True)
class Reader:
    recipe: cases.Recipe
    noises: Sequence[float] = ()
    every: int = 1
    align: str = "center"
    flip_kernels: bool = False
    degrading: bool = False  # The user chose a protocol, kernels or compression, which pairs cannot follow.

    def folder(self, folder: Path) -> list[TestSet]:
        """Whatever the folder holds."""
        title = folder.resolve().name
        if pairs.is_stored(folder):
            self._refuse_degrading(folder, levels=0)
            return [self._thinned(pairs.read_set(folder, self.recipe.scale), folder)]
        if not (found := layouts.find(folder, self.recipe.scale)):
            photos = sources.from_folder(folder)
            mixtures.check_truths(folder, [folder / photo.name for photo in photos])
            return [self.photos(title, photos)]
        if spare := layouts.outside(folder, found, self.recipe.scale):
            warnings.warn(f"{folder} holds pairs, so what is not part of one is left out: {some(spare)}", stacklevel=2)
        sets = []
        for layout in found:
            shares = sum(other.folder == layout.folder for other in found) > 1
            parts = (layout.low.folder if shares else layout.folder).relative_to(folder).parts
            name = "/".join([title, *(part for part in parts if shares or not folder_scale(part))])
            if layout.folder != folder and pairs.is_stored(layout.folder):
                sets += [dataclasses.replace(stored, name=name) for stored in self.folder(layout.folder)]
            else:
                sets.append(self._paired(name, layout, folder))
        return sets

    def sides(self, lr: Path | None, hr: Path | None) -> list[TestSet]:
        """Pairs from two folders. Alone, `lr` is scored without truths, and `hr` is degraded."""
        if lr:
            return [self._paired(_title(lr), layouts.given(lr, hr, self.recipe.scale), lr)]
        if hr:
            photos, wanted = sources.from_folder(hr), set(truths(hr, self.recipe.scale))
            photos = [photo for photo in photos if hr / photo.name in wanted] or photos
            mixtures.check_truths(hr, [hr / photo.name for photo in photos], insist=True)
            return [self.photos(_title(hr), photos)]
        return []

    def photos(self, title: str, photos: Sequence[Photo]) -> TestSet:
        made = cases.degraded_set(title, photos[:: self.every], self.recipe, self.noises or [0.0])
        made.origin = (
            f"{len(photos)} truth{'s' * (len(photos) != 1)}, degraded at x{made.scale} under {made.protocol.name}"
        )
        made.skipped = {
            photo.name: (photo.alias,) if photo.alias else () for i, photo in enumerate(photos) if i % self.every
        }
        return made

    def _paired(self, title: str, layout: layouts.Layout, folder: Path) -> TestSet:
        self._refuse_degrading(folder, levels=1)
        noise = self.noises[0] if self.noises else None
        return self._thinned(paired_set(title, layout, self.recipe.scale, noise, self.align, self.flip_kernels), folder)

    def _refuse_degrading(self, folder: Path, levels: int) -> None:
        if self.degrading or len(self.noises) > levels:
            raise ValueError(
                f"{folder} is degraded already, so --protocol, --kernels, --jpeg and --noise cannot change it; "
                "to degrade its truths afresh, pass their folder as --hr DIR alone"
            )

    def _thinned(self, ready: TestSet, folder: Path) -> TestSet:
        if not ready.cases:
            raise ValueError(f"{folder}: the folder holds no images")
        skipped = {case.name: case.aliases for i, case in enumerate(ready.cases) if i % self.every}
        return dataclasses.replace(ready, cases=ready.cases[:: self.every], skipped=skipped)


def _title(side: Path) -> str:
    """`Set5` for `Set5/LR_bicubic/X2`."""
    folder = side.resolve()
    if folder_scale(folder.name) and not folder_role(folder.name):
        folder = folder.parent
    # DIV2K's folders say more than the one that holds them.
    generic = folder_role(folder.name, True) and "div2k" not in folder.name.lower()
    return (folder.parent if generic else folder).name or side.name
