"""The paper's experiments: scoring every cell of its tables, and keeping each so that a later run can go on."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import json
import warnings
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

from tqdm import tqdm

import udke_jax
from udke_jax.errors import ItemFailed
from udke_jax.evaluation import paper_layout, report
from udke_jax.evaluation.api import other_methods
from udke_jax.evaluation.datasets import stored
from udke_jax.evaluation.datasets.select import Selection
from udke_jax.evaluation.score import Scorer
from udke_jax.imagefiles import formats
from udke_jax.model.weights import weights_of
from udke_jax.storage import versioned
from udke_jax.storage.paths import taken, write_bytes, write_text

if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence
    from pathlib import Path

    from udke_jax.evaluation.cases import TestSet
    from udke_jax.evaluation.score import Row
    from udke_jax.model.interface import Model

FORMAT, VERSION = "udke-jax-tables", 1
_RECORD, _OUTPUTS = "cells.json", ("tables.md", "tables.tex", "stages.png")


class Cell(NamedTuple):
    """One set under one protocol, scale and noise level."""

    model: Model
    selection: Selection
    test_set: TestSet

    @property
    def name(self) -> str:
        return f"{self.selection.protocol}_x{self.test_set.scale}_{self.test_set.name}_{self.selection.noise[0]:g}"


@dataclasses.dataclass(frozen=True)
class Experiments:
    models: Sequence[Model]
    sets: Sequence[Path]
    pools: Sequence[Path]  # None, one for all the models, or one for each.
    noises: Sequence[float]
    gaussian_set: Path | None
    every: int = 1
    seed: int = 0

    def __post_init__(self) -> None:
        if len({model.config.scale for model in self.models}) != len(self.models) or len(self.models) > 3:
            raise ValueError("give up to three models, each of another scale")
        if len(self.pools) not in (0, 1, len(self.models)):
            raise ValueError(f"there are {len(self.pools)} kernel pools; give one, or one for each model in its order")
        if len({folder.resolve().name for folder in self.sets}) != len(self.sets):
            raise ValueError("two test sets' folders have the same name, so their columns could not be told apart")

    def cells(self) -> Iterator[Cell]:
        for index, model in enumerate(self.models):
            pool = [self.pools[index % len(self.pools)]] if self.pools else []
            kinds: list[tuple[str, Path, list[Path]]] = [("paper", folder, pool) for folder in self.sets]
            kinds += [(name, self.gaussian_set, []) for name in paper_layout.GAUSSIANS if self.gaussian_set]
            for protocol, folder, kernels in kinds:
                shared = Selection(protocol=protocol, scale=model.config.scale, every=self.every, seed=self.seed)
                for noise in dict.fromkeys(self.noises):
                    selection = dataclasses.replace(shared, hr=folder, noise=[noise], kernels=kernels)
                    with contextlib.ExitStack() as copies:
                        (test_set,) = selection.test_sets(copies)
                    test_set.name = folder.resolve().name
                    yield Cell(model, selection, test_set)


def write_tables(experiments: Experiments, folder: Path, rivals: Sequence[Path] = (), inputs: bool = False) -> str:
    """Score what is not yet scored, write the tables and the figure, and return the tables as Markdown.

    Each of the `rivals` holds another method's outputs, in a folder named for each cell. `inputs` writes the cells' LR
    pictures for such methods.
    """
    record, cells = _open_record(folder), list(experiments.cells())
    jobs: list[tuple[Cell, Path | None]] = [(cell, None) for cell in cells]
    for method in rivals:
        if not (found := [(cell, method) for cell in cells if (method / cell.name).is_dir()]):
            raise ValueError(f"{method} has no folder that is named for a cell, such as {cells[0].name}")
        jobs += found
    for cell in cells if inputs else ():
        stored.write_set(folder / "inputs" / cell.name, cell.test_set, cell.test_set.cases)

    rows: list[Row] = []
    with tqdm(total=sum(len(cell.test_set.cases) for cell, _ in jobs), unit="picture", mininterval=1) as bar:
        for cell, rival in jobs:
            bar.set_description(cell.name, refresh=False)
            if (key := _key(cell, rival)) in record:
                bar.update(len(cell.test_set.cases))
                rows += record[key]
                continue
            rows += (scored := _score(cell, rival, bar))
            if not any(row["failed"] for row in scored):  # Or mending a picture would not mend the cell.
                record[key] = scored
                _write_record(folder, record)
    write_bytes(folder / "stages.png", _stage_figure(cells[0]))
    write_text(folder / "tables.tex", paper_layout.latex(rows))
    write_text(folder / "tables.md", text := paper_layout.markdown(rows))
    if failed := next((row for row in rows if row["failed"]), None):
        raise ValueError(f"pictures of {failed['set']} failed, so the tables in {folder} mark those cells with a *")
    return text


def _open_record(folder: Path) -> dict[str, list[Row]]:
    if versioned.is_ours(folder / _RECORD, FORMAT):
        return dict(versioned.read(folder / _RECORD, FORMAT, VERSION)["cells"])
    for name in (_RECORD, *_OUTPUTS):
        if taken(folder / name):
            raise FileExistsError(f"{folder / name} is in the way, and we did not write it; choose another folder")
    return {}


def _write_record(folder: Path, record: dict[str, list[Row]]) -> None:
    write_text(folder / _RECORD, json.dumps(versioned.stamp(FORMAT, VERSION, {"cells": record}), indent=1))


def _score(cell: Cell, rival: Path | None, bar: Any) -> list[Row]:
    test_set, protocol = cell.test_set, cell.selection.protocol
    if rival:
        (results,) = other_methods([rival / cell.name], [test_set], cell.selection).values()
        scorer = Scorer(None, (), {f"{rival.resolve().name}/": results})
    else:
        scorer = Scorer(cell.model, ("bicubic", "true-kernel") if protocol == "paper" else ("bicubic",), timed=False)
    rows = []
    for scored in scorer.score_set(test_set):
        rows += scored
        bar.update()
        if "error" in scored[0]:
            warnings.warn(f"{cell.name}: {scored[0]['image']}: {scored[0]['error']}", ItemFailed, stacklevel=2)
    return [row | {"protocol": protocol} for row in report.summarise(rows)]


def _stage_figure(cell: Cell) -> bytes:
    drawn: list[bytes] = []
    first = dataclasses.replace(cell.test_set, cases=cell.test_set.cases[:1])
    scorer = Scorer(cell.model, ("bicubic",), per_stage=True, timed=False)
    (rows,) = scorer.score_set(first, lambda *shown: drawn.append(report.case_figure(first.scale, *shown)))
    if not drawn:
        raise ValueError(f"cannot draw the stages of {rows[0]['image']}: {rows[0]['error']}")
    return drawn[0]


def _key(cell: Cell, rival: Path | None) -> str:
    """Of all that a cell's scores depend on, so that a change of any of it scores the cell again."""
    selection = cell.selection
    inputs = [_of_files(path) for path in (selection.hr, *selection.kernels)]
    digest = hashlib.sha256(repr((udke_jax.__version__, cell.name, selection.every, selection.seed, inputs)).encode())
    if rival:
        digest.update(repr((rival.resolve().name, _of_files(rival / cell.name))).encode())
    else:
        digest.update(repr(cell.model.config).encode())
        for weight in weights_of(cell.model).values():
            digest.update(weight.tobytes())
    return digest.hexdigest()


def _of_files(path: Any) -> list[tuple[str, str]]:
    files = formats.list_files(path) if path.is_dir() else [path]
    return [(str(file.relative_to(path)), _of_content(file, file.stat().st_mtime_ns)) for file in files]


@cache
def _of_content(file: Path, modified: int) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest()
