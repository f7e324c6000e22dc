"""The paper's experiments: scoring every cell of its tables, keeping each for a later run, and laying them out."""

import dataclasses
import hashlib
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

import udke_jax
from udke_jax.evaluation import layout, report
from udke_jax.evaluation.api import other_methods
from udke_jax.evaluation.cases import Case, TestSet
from udke_jax.evaluation.datasets import stored
from udke_jax.evaluation.datasets.names import stem
from udke_jax.evaluation.datasets.select import Selection
from udke_jax.evaluation.score import Row, Scorer
from udke_jax.imagefiles.picture import from_float
from udke_jax.model.interface import Model
from udke_jax.model.weights import weights_of
from udke_jax.reporting import text
from udke_jax.storage import paths, versioned
from udke_jax.storage.outputs import check_outputs

FORMAT, VERSION = "udke-jax-tables", 1
_OUTPUTS = ("cells.json", "tables.md", "tables.tex", "stages.png")
_GAUSSIANS = {"fkp-isotropic": "Isotropic", "fkp": "Anisotropic"}
_LABELS = {"bicubic": "Bicubic", "model": "Ours", "true-kernel": "Upper bound"}
_KERNEL = layout.Score("kernel_psnr", 1)


class Cell(NamedTuple):
    """One set under one protocol, scale and noise level."""

    name: str
    model: Model
    test_set: TestSet


def cells_of(models: Sequence[Model], selection: Selection, gaussian_set: Path) -> list[Cell]:
    """Every cell. `selection.kernels` has no pool, one for all the models, or one for each."""
    pools = selection.kernels
    if len({model.config.scale for model in models}) != len(models) or len(models) > 3:
        raise ValueError("give up to three models, each of another scale")
    if len(pools) not in (0, 1, len(models)):
        raise ValueError(f"there are {len(pools)} kernel pools; give one, or one for each model in its order")
    if len({folder.resolve().name for folder in selection.data}) != len(selection.data):
        raise ValueError("two test sets' folders have the same name, so their columns could not be told apart")
    cells = []
    for index, model in enumerate(models):
        pool = [pools[index % len(pools)]] if pools else []
        scaled = dataclasses.replace(selection, scale=model.config.scale)
        photos = {}
        for folder in dict.fromkeys([*selection.data, gaussian_set]):
            photos[folder], remark = scaled.truths(folder)
            tqdm.write(text.printable(f"{folder}: {stored.count(photos[folder], 'truth')}{remark}"), sys.stderr)
        kinds = [("paper", folder, pool) for folder in selection.data]
        kinds += [(protocol, gaussian_set, []) for protocol in _GAUSSIANS]
        for protocol, folder, kernels in kinds:
            title = folder.resolve().name
            for noise in dict.fromkeys(selection.noise):
                chosen = dataclasses.replace(scaled, protocol=protocol, noise=noise, kernels=kernels)
                name = f"{protocol}_x{scaled.scale}_{title}_{noise:g}"
                cells.append(Cell(name, model, chosen.degraded(title, photos[folder])))
    return cells


def write_tables(
    models: Sequence[Model],
    selection: Selection,
    gaussian_set: Path,
    folder: Path,
    rivals: Sequence[Path] = (),
    save_inputs: bool = False,
    overwrite: bool = False,
    code: Sequence[bytes] = (),
) -> None:
    """Score what is not yet scored, write the tables and the figure, and print the tables as Markdown.

    Each of the `rivals` holds another method's outputs, in a folder named for each cell. `save_inputs` writes the
    cells' LR pictures for such methods. `code` is the source of the user's own parts.
    """
    inputs = [*selection.inputs, gaussian_set, *rivals]
    check_outputs([folder / name for name in _OUTPUTS], inputs, overwrite or (folder / "cells.json").exists())
    record = _read_record(folder / "cells.json", overwrite)
    cells = cells_of(models, selection, gaussian_set)
    for rival in rivals:
        if not any((rival / cell.name).is_dir() for cell in cells):
            raise ValueError(f"{rival} has no folder that is named for a cell, such as {cells[0].name}")

    # All that can be refused comes before any scoring.
    jobs: list[tuple[Cell, Scorer, object]] = []  # With what stands for the pictures that each job scores.
    unsaved = []
    for cell in cells:
        pixels = {stem(case.name): _pixels(case) for case in cell.test_set.cases}
        saved = folder / "inputs" / cell.name
        theirs = [rival for rival in rivals if (rival / cell.name).is_dir()]
        same = (save_inputs or theirs) and _holds(saved, pixels)
        if theirs and saved.exists() and not same:
            raise ValueError(_stale(theirs[0] / cell.name))
        if save_inputs and not same:
            check_outputs([saved], inputs, overwrite or stored.is_unfinished(saved))
            unsaved.append((saved, cell.test_set))
        baselines = ("bicubic", "true-kernel") if cell.test_set.protocol.name == "paper" else ("bicubic",)
        jobs.append((cell, Scorer({"model": cell.model}, baselines, timed=False), pixels))
        jobs += [_rival_job(rival, cell, pixels, record["made_from"], selection.value_range) for rival in theirs]
    _write_record(folder, record)
    for saved, test_set in unsaved:
        stored.write_set(saved, test_set, test_set.cases)

    rows: list[Row] = []
    failures = []
    for cell, scorer, scored_on in tqdm(jobs, unit="cell", mininterval=1):
        key = _digest(udke_jax.__version__, cell.name, scored_on, *(_behaviour(cell, code) if scorer.models else ()))
        if key in record["cells"]:
            rows += record["cells"][key]
            continue
        scored = _score(cell, scorer)
        summary = [row | {"protocol": cell.test_set.protocol.name} for row in report.summarise(scored)]
        if not summary[0]["images"]:  # Its one row names no method.
            summary[0]["method"] = next(iter(scorer.results), "model")
        rows += summary
        failures += [row | {"set": cell.name} for row in scored if "error" in row]
        if not summary[0]["failed"]:  # Or mending a picture would not mend the cell.
            record["cells"][key] = summary
            _write_record(folder, record)
    _draw_stages(cells[0], folder / "stages.png")
    tables = _tables(rows)
    paths.write_text(folder / "tables.tex", layout.latex(tables))
    paths.write_text(folder / "tables.md", layout.markdown(tables))
    print(layout.markdown(tables))
    report.raise_failures(failures, sum(len(cell.test_set.cases) for cell, _, _ in jobs))


def _rival_job(
    rival: Path, cell: Cell, pixels: dict[str, str], made_from: dict[str, str], value_range: str | None
) -> tuple[Cell, Scorer, object]:
    """`made_from` binds each file to the picture that it was first scored with."""
    (results,) = other_methods([rival / cell.name], [cell.test_set], Selection(value_range=value_range)).values()
    files = {name: _digest(*map(Path.read_bytes, results.files[name])) for name in pixels if results.files.get(name)}
    for name, content in files.items():
        if pixels[name] and made_from.setdefault(_digest(cell.name, name, content), pixels[name]) != pixels[name]:
            raise ValueError(_stale(rival / cell.name))
    label = f"{rival.resolve().name}/"
    return cell, Scorer({}, (), {label: results}), (pixels, label, files, results.ranges)


def _read_record(path: Path, overwrite: bool) -> dict[str, Any]:
    """The finished "cells" by their keys, and the LR picture that each of another method's files was "made_from"."""
    record: dict[str, Any] = {"cells": {}, "made_from": {}}
    if not path.exists():
        return record
    try:
        earlier = versioned.read(path, FORMAT, VERSION)
        record["made_from"].update(earlier.get("made_from", {}))
        for key, rows in () if overwrite else earlier["cells"].items():
            _tables([rows[0], *rows])  # Fails unless they are rows.
            record["cells"][key] = rows
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        if not overwrite:
            raise ValueError(f"{path} is damaged ({error}); pass --overwrite to score every cell again") from error
    return record


def _write_record(folder: Path, record: dict[str, Any]) -> None:
    paths.write_text(folder / "cells.json", json.dumps(versioned.stamp(FORMAT, VERSION, record), indent=1))


def _digest(*things: object) -> str:
    digest = hashlib.sha256()
    for thing in things:
        digest.update(thing if isinstance(thing, bytes) else ascii(thing).encode())
    return digest.hexdigest()


def _pixels(case: Case) -> str:
    """Stands for a case's pictures, and so for its file, kernel, noise, seed and range."""
    try:
        return _digest(*(from_float(side, np.uint16).tobytes() for side in case.load() if side is not None))
    except (ValueError, OSError):
        return ""  # Scoring names it.


def _holds(folder: Path, pixels: dict[str, str]) -> bool:
    """Whether these are the inputs that were saved there."""
    try:
        saved = {stem(case.name): case for case in stored.read_set(folder).cases}
    except (ValueError, OSError):
        return False
    return all(name in saved and _pixels(saved[name]) == digest for name, digest in pixels.items() if digest)


def _stale(results: Path) -> str:
    return (
        f"{results} was made from other LR pictures than these options give; use the earlier --data, --kernels and "
        "--seed, or write new inputs with --save-inputs in another folder and run that method on them"
    )


def _first_case(cell: Cell, show: Any = None) -> list[Row]:
    first = dataclasses.replace(cell.test_set, cases=cell.test_set.cases[:1])
    (rows,) = Scorer({"model": cell.model}, ("bicubic",), per_stage=True, timed=False).score_set(first, show)
    return rows


def _behaviour(cell: Cell, code: Sequence[bytes]) -> list[object]:
    """Stands for the model. Its scores on one picture show a change in any code that its parts import."""
    scores = [round(row.get("psnr_rgb", 0), 4) for row in _first_case(cell)]
    return [cell.model.config, scores, *code, *(weight.tobytes() for weight in weights_of(cell.model).values())]


def _score(cell: Cell, scorer: Scorer) -> list[Row]:
    scores = tqdm(scorer.score_set(cell.test_set), cell.name, len(cell.test_set.cases), leave=False, mininterval=1)
    return [row for rows in scores for row in rows]


def _draw_stages(cell: Cell, path: Path) -> None:
    path.unlink(missing_ok=True)  # If the picture fails, there is no figure.
    _first_case(cell, lambda *shown: paths.write_bytes(path, report.case_figure(cell.test_set.scale, *shown)))


def _tables(rows: Sequence[Row]) -> list[layout.Table]:
    ranks = {"bicubic": 0, "model": 2, "true-kernel": 3}  # Other methods stand between bicubic and ours.
    rows = sorted(rows, key=lambda row: (row["scale"], ranks.get(row["method"], 1)))
    labels = {row["method"]: row["method"].removesuffix("/") for row in rows} | _LABELS
    real = [row for row in rows if row["protocol"] == "paper"]
    kinds = []
    for scale in dict.fromkeys(row["scale"] for row in real):
        of_scale = [row for row in real if row["scale"] == scale]
        kinds.append((f"x{scale}: PSNR / SSIM in RGB", of_scale, report.image_scores("rgb")))
    kinds.append(("Kernel PSNR", [row for row in real if row["method"] == "model"], [_KERNEL]))
    for protocol, kind in _GAUSSIANS.items():
        found = [row for row in rows if row["protocol"] == protocol]
        kinds.append((f"{kind} Gaussians: PSNR / SSIM in Y / kernel PSNR", found, [*report.image_scores("y"), _KERNEL]))
    return [layout.table(*kind, labels) for kind in kinds]
