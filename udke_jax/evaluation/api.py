"""`evaluate`, and writing a test set: what `udke evaluate` and `udke degrade` run."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

import udke_jax
from udke_jax import choices, plugins
from udke_jax.evaluation import layout, report
from udke_jax.evaluation.cases import Case, TestSet
from udke_jax.evaluation.datasets import checks, names, stored
from udke_jax.evaluation.datasets.select import Name, Selection, listed
from udke_jax.evaluation.metrics import comparable
from udke_jax.evaluation.published import read as read_published
from udke_jax.evaluation.score import Metric, Results, Row, Scorer, measured
from udke_jax.imagefiles.sets import Ranges, find_ranges, parse_range
from udke_jax.model.interface import Model
from udke_jax.model.store import load_model
from udke_jax.model.weights import adapt, assemble, weights_of
from udke_jax.photo.options import check_options
from udke_jax.storage import paths
from udke_jax.storage.outputs import check_outputs


def evaluate(
    model: Model | Name | Mapping[str, Model | Name] | None,
    data: Name | Sequence[Name] = (),
    protocol: str | None = None,
    noise: float | Sequence[float] | None = None,
    *,
    results: Name | Sequence[Name] = (),
    metrics: Mapping[str, Metric] | None = None,
    published: Name | None = None,
    baselines: Sequence[str] | None = None,
    per_stage: bool = False,
    by_kernel: bool = False,
    stages: int | None = None,
    estimate_noise: bool = False,
    strength: float = 1.0,
    passes: int | None = None,
    crop: int | None = None,
    ssim_window: str | None = None,
    output: Name | None = None,
    figures: int = 3,
    save_images: bool = False,
    overwrite: bool = False,
    parts: str | Sequence[str] = (),
    log: Callable[[str], object] | None = None,
    **test_sets: Any,
) -> list[Row]:
    """Score a model, baselines and other methods' results on test sets.

    The keyword arguments are the flags of `udke evaluate`. If any picture fails, the others are scored and the
    report is written, with no mean that would have held that picture. Then a ValueError names it.

    Args:
        model: A model, whatever `load_model` takes, or a dict of those by the names of their rows. None scores only
            baselines and `results`.
        data: Folders of sharp pictures to degrade, or of ready-made pairs.
        protocol: How to degrade and score; "camera" by default.
        noise: Levels in 8-bit grey levels; 0 by default.
        metrics: Functions of your own by name. Each takes a result and its truth, as float32 arrays `(h, w, c)` in
            [0, 1] that are cropped as for PSNR, and returns a number.
        published: A CSV file of others' figures, for the Markdown and LaTeX tables, where they are marked as quoted.
        output: A folder for `results.json`, the tables and the figures.
        save_images: Also keep the model's pictures and kernels in that folder, named as the inputs.
        log: Called with each line that the command prints. With it, a progress bar is shown too.
        test_sets: The other flags that choose and degrade the sets: `lr`, `hr`, `tfds`, `tfds_dir`, `scale`, `kernels`
            (files, folders, or an array `(count, k, k)`), `flip_kernels`, `each_kernel`, `jpeg`, `every`, `seed`,
            `align`, and `value_range` for `--range`.

    Returns:
        The rows of `results.json`'s "summary": one for each set, noise level and method.
    """
    options = {name: value for name, value in locals().items() if name not in ("log", "test_sets")}
    defined = plugins.run_parts(listed(parts))
    metrics = _checked_metrics(metrics or defined.get("metrics", {}))
    check_options(strength, passes)
    given = model if isinstance(model, Mapping) else {} if model is None else {"model": model}
    if save_images and (output is None or len(given) != 1):
        raise ValueError("--save-images keeps one model's results in the output folder, so it needs --model and -o")
    if published and output is None:
        raise ValueError("--published adds rows to the tables in the output folder, so it needs -o")
    if min(crop or 0, figures) < 0:
        raise ValueError("--crop and --figures must be at least 0")
    if not given and not results and "bicubic" not in listed(baselines):
        raise ValueError("nothing to score: pass --model, --results or --baselines bicubic")
    if baselines is None:
        baselines = Scorer.baselines if len(given) < 2 else ["bicubic"]
    baselines = tuple(listed(baselines))
    if unknown := set(baselines) - set(choices.BASELINES):
        raise ValueError(f"no baseline is named {min(unknown)!r}; choose from {', '.join(choices.BASELINES)}")
    if taken := [name for name in given if not isinstance(name, str) or not name or name in choices.BASELINES]:
        raise ValueError(f"a model cannot be named {taken[0]!r}; give it a name that no baseline has")
    models = {name: _load(each, stages) for name, each in given.items()}
    first = next(iter(models.values()), None)
    if first and test_sets.get("scale") is None:
        test_sets["scale"] = first.config.scale
    selection = Selection(data, protocol, noise, **test_sets)
    options |= dataclasses.asdict(selection) | {"baselines": baselines, "metrics": list(metrics)}
    rivals = [Path(name) for name in listed(results)]
    writer = None
    if output is not None:
        writer = report.Writer(
            paths.parse(output), [*selection.inputs, *rivals, *map(Path, listed(published))], overwrite, figures
        )

    tell = log or str
    rows: list[Row] = []
    with contextlib.ExitStack() as copies:
        sets = _checked_sets(selection, copies, tell)
        for test_set in sets:
            for each in models.values():
                each.at_scale(test_set.scale)
            test_set.crop = crop
            if ssim_window:
                test_set.protocol = dataclasses.replace(test_set.protocol, ssim_window=ssim_window)
        others = other_methods(rivals, sets, selection, list(models))
        scorer = Scorer(models, baselines, others, per_stage, estimate_noise, strength, passes, metrics=metrics)
        quoted = read_published(Path(published), [*report.MEANS, *metrics], _columns(sets)) if published else []
        if writer:
            writer.begin(sets if save_images else [])
        for number, test_set in enumerate(sets, 1):
            scores = scorer.score_set(test_set, partial(writer.add, number, test_set) if writer else None)
            for scored in tqdm(scores, total=len(test_set.cases), leave=False, mininterval=1, disable=not log):
                rows += scored
                if "error" in scored[0]:
                    tell(f"failed: {report.failure(scored[0])}")
        own = [layout.Score(name, 4, _best(name, metric, sets, rows)) for name, metric in metrics.items() if writer]

    conventions = {test_set.name: {"crop": test_set.border, "grid": test_set.protocol.grid_name} for test_set in sets}
    groups = ("set", "scale", "noise", "kernel") if by_kernel or selection.each_kernel else ("set", "scale", "noise")
    summary = [row | conventions[row["set"]] for row in report.summarise(rows, groups, list(metrics))]
    tell(f"protocol: {', '.join(dict.fromkeys(test_set.protocol.name for test_set in sets))}; PSNR in dB")
    for line in report.for_terminal(summary, list(metrics)).splitlines():
        tell(line)
    if writer:
        settings = {
            "udke_jax": udke_jax.__version__,
            "device": f"{jax.default_backend()}: {jax.devices()[0].device_kind}",
            "model": dataclasses.asdict(first.config) if first else None,
            "models": {name: dataclasses.asdict(each.config) for name, each in models.items()},
            "quoted": quoted,
            "options": {"command": "evaluate"} | {name: _plain(value) for name, value in options.items()},
            "protocols": {test_set.name: dataclasses.asdict(test_set.protocol) for test_set in sets},
            "sets": {s.name: {"origin": s.origin, **conventions[s.name], "measured_shift": s.shift} for s in sets},
        }
        ordered = sorted(summary + quoted, key=lambda row: (row["method"] != "bicubic", "quoted" not in row))
        in_rgb = sets[0].protocol.name in ("camera", "paper")
        writer.finish(settings, rows, summary, report.for_paper(ordered, own, in_rgb))
    report.raise_failures(rows, sum(len(test_set.cases) for test_set in sets))
    return summary


def write_test_set(selection: Selection, output: Path, overwrite: bool, log: Callable[[str], object]) -> list[str]:
    """Write one set's pairs, kernels and manifest. Return a message for each case that could not be made."""
    if not isinstance(paths.parse(output), Path):
        raise ValueError("this output cannot go to gs://; write it to a folder, and copy it from there")
    check_outputs([output / name for name in stored.CONTENTS], selection.inputs, overwrite)
    with contextlib.ExitStack() as copies:
        test_set, *others = _checked_sets(selection, copies, log)
        if others or len(selection.noise) > 1:
            raise ValueError("an output folder holds one set at one noise level; run the command once for each")
        failures = stored.write_set(output, test_set, tqdm(test_set.cases, leave=False, mininterval=1))
    log(f"wrote {len(test_set.cases) - len(failures)} pairs to {output}; {len(failures)} failed")
    return failures


def _checked_metrics(metrics: Any) -> dict[str, Metric]:
    if not (isinstance(metrics, Mapping) and all(isinstance(k, str) and callable(v) for k, v in metrics.items())):
        raise TypeError("metrics must be a dict from names to functions of a result and its truth")
    if taken := metrics.keys() & report.RESERVED:
        raise ValueError(f"the report has a column {min(taken)!r} of its own; give that metric another name")
    return dict(metrics)


def _columns(sets: list[TestSet]) -> list[Row]:
    return [
        {"set": test_set.name, "scale": test_set.scale, "noise": noise}
        for test_set in sets
        for noise in dict.fromkeys(case.noise for case in test_set.cases)
    ]


def _best(name: str, metric: Metric, sets: list[TestSet], rows: list[Row]) -> Callable[..., float] | None:
    """`min` or `max`, as a perfect result scores below or above the results of one picture."""
    row = next((row for row in rows if name in row), None)
    if row is None:
        return None
    test_set = next(each for each in sets if each.name == row["set"])
    truth, _ = next(case for case in test_set.cases if case.name == row["image"]).load()
    assert truth is not None
    try:
        with np.errstate(all="ignore"):
            perfect = measured(metric, *comparable(truth, truth, test_set.protocol, test_set.border))
    except (ArithmeticError, ValueError):  # As a PSNR may, with no error to divide by.
        return None
    return min if perfect < row[name] else max if perfect > row[name] else None


def other_methods(
    folders: list[Path], sets: list[TestSet], selection: Selection, models: Sequence[str] = ("model",)
) -> dict[str, Results]:
    """Each folder's files for the cases of the only set, under the name of its row."""
    if folders and (len(selection.noise) > 1 or len(sets) > 1):
        raise ValueError("--results holds outputs for one set at one noise level, so give only one of each")
    cases = {names.stem(case.name): case for case in sets[0].cases}
    # With --every, `a_b_SR` must still not pass for the result of `a`.
    aliases = {names.stem(name): others for name, others in sets[0].skipped.items()}
    aliases |= {name: case.aliases for name, case in cases.items()}
    labels = [*models, *choices.BASELINES, *(folder.resolve().name for folder in folders)]
    methods = {}
    for folder in folders:
        label = folder.resolve().name
        files = names.match_results(names.by_stem(folder), aliases, sets[0].scale)
        ranges = find_ranges(
            (path for found in files.values() for path in found), parse_range(selection.value_range), folder
        )
        # A result may bear its truth's name or lie among the data, and then only its pixels tell it from the truth.
        in_data = any(folder.resolve().is_relative_to(Path(str(data)).resolve()) for data in selection.inputs)
        for name in files.keys() & cases.keys():
            if in_data or names.folder_side(label)[0] or names.file_side(files[name][0].stem):
                files[name] = [path for path in files[name] if not _is_truth(path, cases[name], ranges)]
        methods[label if labels.count(label) == 1 else f"{folder}/"] = Results(files, ranges)
    return methods


def _is_truth(path: Path, case: Case, ranges: Ranges) -> bool:
    try:
        truth, _ = case.load()
        return truth is not None and np.allclose(ranges.read(path), truth, atol=1e-5)
    except (ValueError, OSError):
        return False  # Scoring names it.


def _checked_sets(selection: Selection, copies: contextlib.ExitStack, log: Callable[[str], object]) -> list[TestSet]:
    sets = selection.test_sets(copies)
    for test_set in sets:
        log(f"{test_set.name}: {test_set.origin}")
    return [checks.check_pairs(test_set) if test_set.ready_made else test_set for test_set in sets]


def _load(model: Model | Name, stages: int | None) -> Model:
    if not isinstance(model, Model):
        model = load_model(model)
    if stages is None:
        return model
    config = dataclasses.replace(model.config, stages=stages)
    return assemble(config, adapt(weights_of(model), model.config, config))


def _plain(value: Any) -> Any:
    """As JSON can hold it."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, os.PathLike):
        return str(paths.parse(value))
    if hasattr(value, "tolist"):
        return value.tolist()
    return value if value is None or isinstance(value, str | int | float) else type(value).__name__
