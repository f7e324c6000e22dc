"""`udke kernels`."""

from __future__ import annotations

import argparse
import csv
import io
from pathlib import Path
from typing import TYPE_CHECKING

from udke_jax.cli import inputs
from udke_jax.cli.common import EXPECTED, refuse_existing, say, use_compilation_cache
from udke_jax.io.text import printable, spreadsheet

if TYPE_CHECKING:
    from udke_jax.inference.estimate import Estimate

SHOWN = 96  # The most kernels on the contact sheet.


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("photos", nargs="+", metavar="PHOTOS", help="files, folders or wildcards")
    add("-o", "--output", type=Path, required=True, metavar="POOL.npz", help="POOL.png and POOL.csv go beside it")
    add("--scale", type=int, help="of the model that the pool is for (default: 2, or the scale of --model)")
    add("--noise", type=float, help="the noise's standard deviation in 8-bit grey levels (default: estimated)")
    add("--model", help="a shipped model's name, an exported file or a training workdir")
    add("--overwrite", action="store_true", help="replace existing outputs")


def run(args: argparse.Namespace) -> int:
    if args.output.suffix.lower() != ".npz":
        raise ValueError(f"{args.output}: a pool's name must end in .npz")
    sheet, table = args.output.with_suffix(".png"), args.output.with_suffix(".csv")
    for path in (args.output, sheet, table):
        refuse_existing(path, args.overwrite)
    photos = _photos(args.photos, sheet)

    use_compilation_cache()
    from tqdm import tqdm

    from udke_jax.inference.estimate import estimate_file
    from udke_jax.inference.framing import Framing
    from udke_jax.inference.options import Options
    from udke_jax.io.atomic import write_bytes, write_text
    from udke_jax.io.kernels import pool_bytes
    from udke_jax.model.store import load_model

    model = load_model(args.model) if args.model else None
    scale = args.scale if args.scale is not None else model.config.scale if model else 2
    options = Options(Framing(scale), args.noise, model=model)
    found: dict[str, Estimate] = {}
    left_out: dict[str, str] = {}
    for photo in tqdm(photos, unit="photo", leave=False):
        try:
            found[str(photo)] = estimate_file(photo, options)
        except EXPECTED as error:
            left_out[str(photo)] = str(error).removeprefix(f"{photo}: ") or "out of memory"
            say(f"left out {photo}: {left_out[str(photo)]}")
    if not found:
        raise ValueError(f"none of the {len(photos)} photos gave a kernel, so no pool was written")

    write_text(table, _table(found, left_out))
    write_bytes(sheet, _contact_sheet(found))
    write_bytes(args.output, pool_bytes({name: estimate.kernel for name, estimate in found.items()}, scale))
    print(
        printable(f"wrote {args.output}, {sheet} and {table}: x{scale} kernels of {len(found)} of {len(photos)} photos")
    )
    return 0


def _photos(names: list[str], sheet: Path) -> list[Path]:
    """Each once, however often it is named."""
    if inputs.STREAM in names:
        raise ValueError("a pool is made from files, not from standard input")
    matches = [match for name in names for match in inputs.expand(name)]
    photos = {inputs.real(path): path for path, _ in inputs.sources(matches, sheet.with_suffix(".npz")) if path}
    if inputs.real(sheet) in photos:
        raise ValueError(f"{sheet} is among the photos, and inputs are never overwritten; choose another output")
    if not photos:
        raise ValueError(f"no files that are pictures in {', '.join(names)}")
    return list(photos.values())


def _table(found: dict[str, Estimate], left_out: dict[str, str]) -> str:
    from udke_jax.data.pool import ellipse

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["photo", "long_width", "short_width", "angle", "noise", "compression", "left_out"])
    for name, (kernel, noise, compression) in found.items():
        writer.writerow([spreadsheet(name), *(f"{value:.2f}" for value in (*ellipse(kernel), noise, compression)), ""])
    writer.writerows([spreadsheet(name), *[""] * 5, spreadsheet(reason)] for name, reason in left_out.items())
    return text.getvalue()


def _contact_sheet(found: dict[str, Estimate]) -> bytes:
    from udke_jax.io import figures

    names = list(found)[:: -(-len(found) // SHOWN)]
    panels = [(Path(name).name[-18:], found[name].kernel) for name in names]
    title = f"{len(names)} of {len(found)} kernels" if len(names) < len(found) else ""
    return figures.panels([panels[start : start + 8] for start in range(0, len(panels), 8)], title, inches=1.6)
