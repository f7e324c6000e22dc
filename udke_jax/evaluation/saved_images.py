"""`--save-images`: the model's pictures and kernels, named as their inputs."""

from __future__ import annotations

import re
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from udke_jax.evaluation import report
from udke_jax.evaluation.datasets.names import stem
from udke_jax.imagefiles import images
from udke_jax.storage import paths, versioned

if TYPE_CHECKING:
    from collections.abc import Sequence
    from pathlib import Path

    from udke_jax.evaluation.cases import Case, Picture, TestSet
    from udke_jax.evaluation.score import Output
    from udke_jax.storage.paths import Location


class SavedImages:
    """They wait in `scratch` until `results.json` lists them, so that an interrupted run leaves no stray file."""

    def __init__(self, folder: Location, scratch: Path, sets: Sequence[TestSet]) -> None:
        self.folder, self.scratch, self.written = folder, scratch, list[str]()
        self.names = {
            id(case): name for test_set in sets for case, name in zip(test_set.cases, _names(test_set), strict=True)
        }
        ours = versioned.is_ours(folder / "results.json", report.FORMAT)
        self.earlier = [name for name in report.read(folder).get("saved", []) if name == _safe(name)] if ours else []
        for file in {file for name in self.names.values() for file in _files(name)} - set(self.earlier):
            if paths.taken(folder / file):
                raise FileExistsError(f"{folder / file} is in the way, and we did not write it; choose another folder")

    def add(self, case: Case, low: Picture, output: Output) -> None:
        image, kernel = _files(self.names[id(case)])
        deep = np.abs(255 * low - np.rint(255 * low)).max() > 1e-3
        images.write(self.scratch / image, output.image.clip(0, 1), "uint16" if deep else "uint8")
        paths.write_bytes(self.scratch / kernel, paths.npy_bytes(np.asarray(output.kernel)))
        self.written += [image, kernel]

    def remove_earlier(self) -> None:
        paths.remove_files(self.folder, self.earlier)

    def deliver(self) -> None:
        for name in self.written:
            paths.write_bytes(self.folder / name, (self.scratch / name).read_bytes())


def _names(test_set: TestSet) -> list[str]:
    """A picture keeps its suffix in its name if another differs from it only in that."""
    stems = Counter((stem(case.name), case.noise) for case in test_set.cases)
    several = len({case.noise for case in test_set.cases}) > 1
    return [
        _safe(
            f"{test_set.name}/{f'noise_{case.noise or 0:g}/' * several}"
            + (stem(case.name) if stems[stem(case.name), case.noise] == 1 else case.name)
        )
        for case in test_set.cases
    ]


def _files(name: str) -> tuple[str, str]:
    return f"images/{name}.png", f"kernels/{name}.npy"


def _safe(name: str) -> str:
    """So that it stays inside the folder."""
    return "/".join(part if part.strip(".") else "_" for part in re.split(r"[/\\]", name.replace(":", "_")))
