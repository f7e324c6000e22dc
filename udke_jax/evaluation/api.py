"""`evaluate`, and writing a test set: what `udke evaluate` and `udke degrade` run."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from tqdm import tqdm

import udke_jax
from udke_jax import choices, plugins
from udke_jax.errors import ItemFailed
from udke_jax.evaluation import report
from udke_jax.evaluation.datasets import checks, stored
from udke_jax.evaluation.datasets.names import by_stem, match_results, stem
from udke_jax.evaluation.datasets.select import Selection, default_scale
from udke_jax.evaluation.saved_images import SavedImages
from udke_jax.evaluation.score import Results, Scorer
from udke_jax.imagefiles.sets import find_ranges, parse_range
from udke_jax.model.interface import Model
from udke_jax.model.store import load_model
from udke_jax.model.weights import adapt, assemble, weights_of
from udke_jax.photo.options import check_options
from udke_jax.storage import paths

if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    from numpy.typing import ArrayLike

    from udke_jax.evaluation.cases import Case, TestSet

    Name = str | os.PathLike[str]
    Names = Name | Sequence[Name]


def evaluate(
    model: Model | Name | None,
    data: Names = (),
    protocol: str | None = None,
    noise: float | Sequence[float] | None = None,
    *,
    lr: Name | None = None,
    hr: Name | None = None,
    tfds: str | Sequence[str] = (),
    tfds_dir: str | None = None,
    scale: int | None = None,
    kernels: Names | ArrayLike | None = None,
    flip_kernels: bool = False,
    each_kernel: bool = False,
    jpeg: int | None = None,
    every: int = 1,
    seed: int = 0,
    value_range: str | float | Sequence[float] | None = None,
    align: str = "center",
    results: Names = (),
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
) -> list[dict[str, Any]]:
    """Score a model, baselines and other methods' results on test sets.

    The keyword arguments are the flags of `udke evaluate`. A picture that fails gets a warning, and is counted under
    "failed" and left out for every method.

    Args:
        model: A model, whatever `load_model` takes, or None to score only baselines and `results`.
        data: Folders of sharp pictures to degrade, or of ready-made pairs.
        protocol: How to degrade and score; "camera" by default.
        noise: Levels in 8-bit grey levels; 0 by default.
        kernels: Kernel files or folders, or an array `(count, k, k)`. A seeded sample by default.
        value_range: `--range`: the value of white, or those of black and white, in pictures of more than 8 bits.
        output: A folder for `results.json`, the tables and the figures.
        save_images: Also keep the model's pictures and kernels in that folder, named as the inputs.
        log: Called with a line about each set that is found. With it, a progress bar is shown too.

    Returns:
        The rows of `results.json`'s "summary": one for each set, noise level and method.
    """
    options = {name: _plain(value) for name, value in locals().items() if name != "log"}
    for name in _listed(parts):
        plugins.load(name)
    folder = None if output is None else paths.parse(output)
    if folder:
        report.check_folder(folder, overwrite)
    if save_images and (folder is None or model is None):
        raise ValueError("--save-images keeps a model's results in the output folder, so it needs --model and -o")
    check_options(strength, passes)
    if crop is not None and crop < 0:
        raise ValueError(f"--crop is {crop}, but must be at least 0")
    if model is None and not results and "bicubic" not in _listed(baselines):
        raise ValueError("nothing to score: pass --model, --results or --baselines bicubic")
    options["baselines"] = baselines = list(Scorer.baselines) if baselines is None else _listed(baselines)
    if unknown := set(baselines) - set(choices.BASELINES):
        raise ValueError(f"no baseline is named {min(unknown)!r}; choose from {', '.join(choices.BASELINES)}")
    loaded = None if model is None else _with_stages(model if isinstance(model, Model) else load_model(model), stages)
    selection = Selection(
        data=_listed(data),
        lr=lr,
        hr=hr,
        tfds=_listed(tfds),
        tfds_dir=tfds_dir,
        protocol=protocol,
        scale=scale if scale is not None else loaded.config.scale if loaded else default_scale(protocol),
        noise=[float(level) for level in _listed(noise)],
        kernels=kernels if hasattr(kernels, "shape") else _listed(kernels),
        flip_kernels=flip_kernels,
        each_kernel=each_kernel,
        jpeg=jpeg,
        every=every,
        seed=seed,
        value_range=value_range,
        align=align,
    )
    drawn: dict[str, bytes] = {}
    with contextlib.ExitStack() as stack:
        sets, rows = selection.test_sets(stack), []
        for test_set in sets:
            if log:
                log(f"{test_set.name}: {test_set.origin}")
            if loaded:
                loaded.at_scale(test_set.scale)
        rivals = other_methods([Path(name) for name in _listed(results)], sets, selection)
        scorer = Scorer(loaded, tuple(baselines), rivals, per_stage, estimate_noise, strength, passes)
        conventions = {test_set.name: _conventions(test_set, crop, ssim_window) for test_set in sets}
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="udke-")))
        saved = SavedImages(folder, scratch, sets if save_images else []) if folder else None

        def keep(number: int, test_set: TestSet, case: Case, truth: Any, low: Any, outputs: Any) -> None:
            for index, shown in enumerate(test_set.cases[: figures * bool(folder)], 1):
                if shown is case:
                    drawn[f"set{number}_case{index}.png"] = report.case_figure(
                        test_set.scale, case, truth, low, outputs
                    )
            if saved and save_images:
                saved.add(case, low, outputs["model"])

        for number, test_set in enumerate(sets, 1):
            scores = scorer.score_set(test_set, partial(keep, number, test_set))
            for scored in tqdm(scores, total=len(test_set.cases), leave=False, mininterval=1, disable=not log):
                rows += scored
                if "error" in (row := scored[0]):
                    warnings.warn(f"{test_set.name}: {row['image']}: {row['error']}", ItemFailed, stacklevel=2)

        summary = report.summarise(rows, ("set", "scale", "noise", *["kernel"] * (by_kernel or each_kernel)))
        summary = [row | {key: conventions[row["set"]][key] for key in report.CONVENTIONS} for row in summary]
        if log:
            log(f"protocol: {', '.join(dict.fromkeys(test_set.protocol.name for test_set in sets))}; PSNR in dB")
        if folder and saved:
            settings = _settings(loaded, options, sets) | {"sets": conventions, "saved": saved.written}
            saved.remove_earlier()
            report.write(folder, settings, rows, summary, drawn)
            saved.deliver()
    if all("error" in row for row in rows):
        raise ValueError(f"all {len(rows)} cases failed; the first, {rows[0]['image']}: {rows[0]['error']}")
    return summary


def write_test_set(selection: Selection, output: Path, overwrite: bool, log: Callable[[str], object]) -> list[str]:
    """Write one set's pairs, kernels and manifest. Return a message for each case that could not be made."""
    if not isinstance(paths.parse(output), Path):
        raise ValueError("this output cannot go to gs://; write it to a folder, and copy it from there")
    for source in map(Path, filter(None, [*selection.data, selection.lr, selection.hr])):
        if output.resolve().is_relative_to(source.resolve()) or source.resolve().is_relative_to(output.resolve()):
            raise ValueError(f"{output} overlaps the input; choose a folder of its own")
    for name in ("manifest.json", "lr", "hr"):
        paths.refuse_existing(output / name, overwrite)
    with contextlib.ExitStack() as copies:
        test_set, *others = selection.test_sets(copies)
        if others or len(selection.noise) > 1:
            raise ValueError("an output folder holds one set at one noise level; run the command once for each")
        log(f"{test_set.name}: {test_set.origin}")
        failures = stored.write_set(output, test_set, tqdm(test_set.cases, leave=False, mininterval=1))
    log(f"wrote {len(test_set.cases) - len(failures)} pairs to {output}; {len(failures)} failed")
    return failures


def _settings(model: Model | None, options: dict[str, Any], sets: list[TestSet]) -> dict[str, Any]:
    return {
        "udke_jax": udke_jax.__version__,
        "device": f"{jax.default_backend()}: {jax.devices()[0].device_kind}",
        "model": dataclasses.asdict(model.config) if model else None,
        "options": {"command": "evaluate", **options},
        "protocols": {test_set.name: dataclasses.asdict(test_set.protocol) for test_set in sets},
    }


def _with_stages(model: Model, stages: int | None) -> Model:
    if stages is None:
        return model
    config = dataclasses.replace(model.config, stages=stages)
    return assemble(config, adapt(weights_of(model), model.config, config))


def other_methods(folders: list[Path], sets: list[TestSet], selection: Selection) -> dict[str, Results]:
    if folders and (len(selection.noise) > 1 or len(sets) > 1):
        raise ValueError("--results holds outputs for one set at one noise level, so give only one of each")
    # With --every, `a_b_SR` must still not pass for the result of `a`.
    cases = {stem(name): aliases for name, aliases in sets[0].skipped.items()}
    cases |= {stem(case.name): case.aliases for case in sets[0].cases}
    names, methods = ["model", *choices.BASELINES, *(folder.resolve().name for folder in folders)], {}
    for folder in folders:
        files, name = match_results(by_stem(folder), cases, sets[0].scale), folder.resolve().name
        every_file = (path for found in files.values() for path in found)
        ranges = find_ranges(every_file, parse_range(selection.value_range), folder)
        methods[name if names.count(name) == 1 else f"{folder}/"] = Results(files, ranges)
    return methods


def _conventions(test_set: TestSet, crop: int | None, ssim_window: str | None) -> dict[str, Any]:
    """Fix how the set is scored, warn if its pairs are off their grid, and return what the results record."""
    test_set.crop = crop
    if ssim_window:
        test_set.protocol = dataclasses.replace(test_set.protocol, ssim_window=ssim_window)
    shift = checks.set_shift(test_set) if test_set.protocol.name == "pairs" else None
    if shift is not None and (message := checks.shift_warning(test_set, shift)):
        warnings.warn(f"{test_set.name}: {message}", stacklevel=3)
    return {
        "origin": test_set.origin,
        "crop": test_set.border,
        "grid": test_set.protocol.grid_name,
        "measured_shift": None if shift is None else shift.round(2).tolist(),
    }


def _listed(value: Any) -> list[Any]:
    return [] if value is None else [value] if isinstance(value, os.PathLike) or np.isscalar(value) else list(value)


def _plain(value: Any) -> Any:
    """As JSON can hold it."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return str(paths.parse(value))
    if hasattr(value, "tolist"):
        return value.tolist()
    return value if value is None or isinstance(value, str | int | float) else type(value).__name__
