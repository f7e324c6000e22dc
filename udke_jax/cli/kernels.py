"""`udke kernels`."""

from __future__ import annotations

import argparse
import contextlib
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from udke_jax.cli.common import say, tell, use_compilation_cache
from udke_jax.errors import BAD_INPUT, explain
from udke_jax.photo import batch

if TYPE_CHECKING:
    from collections.abc import Callable

    from udke_jax.evaluation.cases import Case, TestSet
    from udke_jax.photo.files import FileEstimate


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("photos", nargs="+", metavar="PHOTOS", help="files, folders or wildcards, or folders of LR and HR pairs")
    add(
        "--hr",
        type=Path,
        metavar="DIR",
        help="the HR partners of one folder of PHOTOS, in a layout that is not recognised",
    )
    add("-o", "--output", type=Path, required=True, metavar="POOL.npz", help="POOL.png and POOL.csv go beside it")
    add("--scale", type=int, help="of the model that the pool is for (default: 2, or the scale of --model)")
    add("--noise", type=float, help="the noise's standard deviation in 8-bit grey levels (default: estimated)")
    add("--model", help="a shipped model's name, an exported file or a training workdir")
    add("--overwrite", action="store_true", help="replace existing outputs")


def run(args: argparse.Namespace) -> int:
    if args.output.suffix.lower() != ".npz":
        raise ValueError(f"{args.output}: a pool's name must end in .npz")
    from udke_jax.photo import pool

    photos = _photos(args.photos, args.output.with_suffix(".png"))
    sheet, table = pool.check_outputs(args.output, args.overwrite)

    use_compilation_cache()
    from tqdm import tqdm

    from udke_jax.kernels.sample import default_size
    from udke_jax.model.store import load_model
    from udke_jax.photo.files import estimate_file
    from udke_jax.photo.options import Framing, Options

    model = load_model(args.model) if args.model else None
    scale = args.scale if args.scale is not None else model.config.scale if model else 2
    options = Options(Framing(scale), args.noise, model=model)
    sources: dict[str, Callable[[], FileEstimate]]
    if sets := _pairs(args.photos, args.hr, scale):
        scale = _one_scale(sets, scale if model or args.scale else sets[0].scale)
        size, kind = model.config.kernel_size if model else default_size(scale), "pairs"
        cases = {f"{test_set.name}/{case.name}": case for test_set in sets for case in test_set.cases}
        sources = {name: partial(_of_pair, case, scale, size, args.noise) for name, case in cases.items()}
    else:
        kind = "photos"
        sources = {str(photo): partial(estimate_file, photo, options) for photo in photos}
    found, left_out = {}, {}
    for name, estimate in tqdm(sources.items(), unit=kind[:-1], leave=False):
        try:
            found[name] = estimate()
        except BAD_INPUT as error:
            left_out[name] = explain(error).removeprefix(f"{name}: ")
            say(f"left out {name}: {left_out[name]}")
    if not found:
        raise ValueError(f"none of the {len(sources)} {kind} gave a kernel, so no pool was written")

    pool.write(args.output, found, left_out, scale)
    tell(f"wrote {args.output}, {sheet} and {table}: x{scale} kernels of {len(found)} of {len(sources)} {kind}")
    return 0


def _pairs(names: list[str], hr: Path | None, scale: int) -> list[TestSet]:
    """The sets of pairs that were named, or none if all are plain photos."""
    from udke_jax.evaluation.datasets.select import Selection, holds_pairs

    selection, folders = Selection(scale=scale), [Path(name) for name in names]
    if hr:
        if len(folders) > 1:
            raise ValueError("--hr holds the partners of one folder of LR pictures, so name only that")
        return selection.sides(folders[0], hr)
    paired = [folder for folder in folders if holds_pairs(folder, scale)]
    if paired and paired != folders:
        raise ValueError(f"{paired[0]} holds pairs and other inputs do not; make a pool of each kind")
    with contextlib.ExitStack() as copies:
        return Selection(paired, scale=scale).test_sets(copies) if paired else []


def _one_scale(sets: list[TestSet], scale: int) -> int:
    if other := next((test_set for test_set in sets if test_set.scale != scale), None):
        raise ValueError(f"the pairs of {other.name} are x{other.scale}, but the pool is for x{scale}")
    return scale


def _of_pair(case: Case, scale: int, size: int, noise: float | None) -> FileEstimate:
    from udke_jax.estimators.jpeg import estimate_compression
    from udke_jax.evaluation.datasets.pair_kernel import solve_pair
    from udke_jax.photo.files import FileEstimate

    truth, low = case.load()
    if truth is None:
        raise ValueError("it has no HR partner")
    return FileEstimate(*solve_pair(truth, low, scale, size, noise), estimate_compression(low))


def _photos(names: list[str], sheet: Path) -> list[Path]:
    """Each once, however often it is named."""
    if batch.STREAM in names:
        raise ValueError("a pool is made from files, not from standard input")
    matches = [match for name in names for match in batch.expand(name)]
    photos = {batch.real(path): path for path, _ in batch.sources(matches, sheet.with_suffix(".npz")) if path}
    if batch.real(sheet) in photos:
        raise ValueError(f"{sheet} is among the photos, and inputs are never overwritten; choose another output")
    if not photos:
        raise ValueError(f"no files that are pictures in {', '.join(names)}")
    return list(photos.values())
