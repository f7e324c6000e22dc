"""`udke kernels`, which writes a pool or a grid, its contact sheet and its table."""

import argparse
import contextlib
import csv
import io
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from udke_jax.cli.common import say, tell, use_compilation_cache
from udke_jax.cli.evaluate import add_range_flag
from udke_jax.cli.upscale import add_nodata_flag
from udke_jax.errors import BAD_INPUT, explain
from udke_jax.reporting.text import spreadsheet

if TYPE_CHECKING:  # `udke --help` loads neither NumPy nor JAX.
    from udke_jax.evaluation.cases import Case, TestSet
    from udke_jax.photo.files import FileEstimate

SHOWN = 96  # The most kernels on the contact sheet.
MOST_FOR_GRID = 16  # Pairs, which are all held at once.


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("photos", nargs="*", metavar="PHOTOS", help="files, folders or wildcards, or folders of LR and HR pairs")
    add("--lr", metavar="DIR", help="the LR side of pairs in a layout that is not recognised, in place of PHOTOS")
    add("--hr", type=Path, metavar="DIR", help="the HR partners of that folder")
    add("-o", "--output", type=Path, required=True, metavar="POOL.npz", help="POOL.png and POOL.csv go beside it")
    add("--grid", type=_cells, metavar="ROWSxCOLUMNS", help="solve all pairs for one grid of kernels, as of a lens")
    add("--kernel-size", type=int, metavar="N", help="the odd width of pairs' kernels (default: as the model's)")
    add("--scale", type=int, help="of the model that the pool is for (default: 2, or the scale of --model)")
    add("--noise", type=float, help="the noise's standard deviation in 8-bit grey levels (default: estimated)")
    add("--model", help="a shipped model's name, an exported file or a training workdir")
    add_range_flag(add)
    add_nodata_flag(parser)
    add("--overwrite", action="store_true", help="replace existing outputs")


def _cells(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"([1-9]\d?)[xX]([1-9]\d?)", text)
    if not found:
        raise argparse.ArgumentTypeError(f"{text!r} is not rows and columns, as in 6x8")
    return int(found[1]), int(found[2])


def run(args: argparse.Namespace) -> int:
    from udke_jax.photo import batch
    from udke_jax.storage.outputs import check_outputs
    from udke_jax.storage.paths import taken, write_bytes, write_text

    pool = args.output
    if pool.suffix.lower() != ".npz":
        raise ValueError(f"{pool}: a pool's name must end in .npz")
    if args.lr:
        args.photos = [*args.photos, args.lr]
    if not args.photos or batch.STREAM in args.photos:
        raise ValueError("name the files or folders to make a pool from; standard input is not read")
    photos = batch.sources([match for name in args.photos for match in batch.expand(name)], pool)
    sheet = pool.with_suffix(".png")
    table = pool.with_suffix(".csv")
    check_outputs([pool, sheet, table], [*photos, args.hr] if args.hr else photos, overwrite=True)
    for path in (sheet, table):  # The user did not name these, so --overwrite covers them only with their pool.
        if taken(path) and not taken(pool):
            raise FileExistsError(f"{path} is in the way; choose another name for the pool")
    check_outputs([pool], overwrite=args.overwrite)

    use_compilation_cache()
    from tqdm import tqdm

    from udke_jax.kernels.files import pool_bytes
    from udke_jax.kernels.sample import default_size
    from udke_jax.model.store import load_model
    from udke_jax.photo.files import estimate_file
    from udke_jax.photo.options import Framing, Options

    model = load_model(args.model) if args.model else None
    scale = args.scale
    if scale is None:
        scale = model.config.scale if model else 2
    options = Options(Framing(scale), args.noise, model=model)
    sets = _pairs(args, scale)
    kind = "pairs" if sets else "photos"
    sources: dict[str, Callable] = {}
    if not sets:
        sources = {str(photo): partial(estimate_file, photo, options, args.nodata) for photo in photos}
    elif not (model or args.scale):
        scale = sets[0].scale
    size = args.kernel_size or (model.config.kernel_size if model else default_size(max(scale, 2)))
    if (args.grid or args.kernel_size) and not (sets and size % 2 and 3 <= size <= 63):
        raise ValueError("--grid and --kernel-size are for registered pairs, and the size is odd, from 3 to 63")
    for pairs in sets:
        if pairs.scale != scale:
            raise ValueError(f"the pairs of {pairs.name} are x{pairs.scale}, but the pool is for x{scale}")
        for case in pairs.cases:
            sources[f"{pairs.name}/{case.name}"] = partial(_of_pair, case, scale, size, args.noise, args.grid)

    found = {}
    left_out = {}
    for name, estimate in tqdm(sources.items(), unit=kind[:-1], leave=False):
        try:
            found[name] = estimate()
        except BAD_INPUT as error:
            left_out[name] = explain(error).removeprefix(f"{name}: ")
            say(f"left out {name}: {left_out[name]}")
    if not found:
        raise ValueError(f"none of the {len(sources)} {kind} gave a kernel, so no pool was written")

    used = f"{len(found)} of {len(sources)} {kind}"
    kernels: Any = {name: estimate.kernel for name, estimate in found.items()}
    if args.grid:
        found, kernels = _grid(sets, found, size, args.grid)
    write_bytes(pool, pool_bytes(kernels, scale))
    write_bytes(sheet, _contact_sheet(found, args.grid[1] if args.grid else 8))
    write_text(table, _table(found, left_out))
    tell(f"wrote {pool}, {sheet} and {table}: x{scale} kernels of {used}")
    return 0


def _pairs(args: argparse.Namespace, scale: int) -> "list[TestSet]":
    """The sets of pairs that were named, or none if all are plain photos."""
    from udke_jax.evaluation.datasets.select import Selection, holds_pairs

    folders = [Path(name) for name in args.photos]
    selection = Selection(folders, scale=scale, value_range=args.value_range)
    if args.hr:
        if len(folders) > 1:
            raise ValueError("--hr holds the partners of one folder of LR pictures, so name only that")
        return selection.sides(folders[0], args.hr)
    paired = [folder for folder in folders if holds_pairs(folder, scale)]
    if paired and paired != folders:
        raise ValueError(f"{paired[0]} holds pairs and other inputs do not; make a pool of each kind")
    with contextlib.ExitStack() as copies:
        return selection.test_sets(copies) if paired else []


def _of_pair(case: "Case", scale: int, size: int, noise: float | None, grid: object) -> "FileEstimate":
    import numpy as np

    from udke_jax.estimators.jpeg import estimate_compression
    from udke_jax.estimators.noise import estimate_noise
    from udke_jax.evaluation.datasets.pair_kernel import solve_pair
    from udke_jax.photo.files import FileEstimate

    truth, low = case.load()
    if truth is None:
        raise ValueError("it has no HR partner")
    if grid:  # One kernel need not explain it.
        return FileEstimate(np.ones((1, 1)), estimate_noise(low), estimate_compression(low))
    return FileEstimate(*solve_pair(truth, low, scale, size, noise), estimate_compression(low))


def _grid(
    sets: "list[TestSet]", found: "dict[str, FileEstimate]", size: int, cells: tuple[int, int]
) -> "tuple[dict[str, FileEstimate], Any]":
    """Of the pairs that could be read: a row of the table for each cell, and the grid."""
    from udke_jax.evaluation.datasets.pair_kernel import solve_grid

    if len(sets) > 1 or len(found) > MOST_FOR_GRID:
        raise ValueError(f"a grid is solved from one folder of at most {MOST_FOR_GRID} pairs")
    (pairs,) = sets
    loaded: Any = {case.name: case.load() for case in pairs.cases if f"{pairs.name}/{case.name}" in found}
    grid = solve_grid(loaded, pairs.scale, pairs.protocol.offset(pairs.scale), size, cells)
    first = next(iter(found.values()))
    rows = {f"row {i} column {j}": first._replace(kernel=k) for i, row in enumerate(grid) for j, k in enumerate(row)}
    return rows, grid


def _table(found: "dict[str, FileEstimate]", left_out: dict[str, str]) -> str:
    from udke_jax.kernels.ops import ellipse

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["photo", "long_width", "short_width", "angle", "noise", "compression", "left_out"])
    for name, (kernel, noise, compression) in found.items():
        writer.writerow([spreadsheet(name), *(f"{value:.2f}" for value in (*ellipse(kernel), noise, compression)), ""])
    writer.writerows([spreadsheet(name), *[""] * 5, spreadsheet(reason)] for name, reason in left_out.items())
    return text.getvalue()


def _contact_sheet(found: "dict[str, FileEstimate]", columns: int) -> bytes:
    from udke_jax.reporting import figures

    names = list(found)[:: -(-len(found) // SHOWN)]
    panels = [(Path(name).name[-18:], found[name].kernel) for name in names]
    title = f"{len(names)} of {len(found)} kernels" if len(names) < len(found) else ""
    return figures.panels(
        [panels[start : start + columns] for start in range(0, len(panels), columns)], title, inches=1.6
    )
