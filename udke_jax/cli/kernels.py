"""`udke kernels`."""

from __future__ import annotations

import argparse
from pathlib import Path

from udke_jax.cli.common import say, tell, use_compilation_cache
from udke_jax.errors import BAD_INPUT, explain
from udke_jax.photo import batch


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
    from udke_jax.photo import pool

    photos = _photos(args.photos, args.output.with_suffix(".png"))
    sheet, table = pool.check_outputs(args.output, args.overwrite)

    use_compilation_cache()
    from tqdm import tqdm

    from udke_jax.model.store import load_model
    from udke_jax.photo.files import estimate_file
    from udke_jax.photo.options import Framing, Options

    model = load_model(args.model) if args.model else None
    scale = args.scale if args.scale is not None else model.config.scale if model else 2
    options = Options(Framing(scale), args.noise, model=model)
    found, left_out = {}, {}
    for photo in tqdm(photos, unit="photo", leave=False):
        try:
            found[str(photo)] = estimate_file(photo, options)
        except BAD_INPUT as error:
            left_out[str(photo)] = explain(error).removeprefix(f"{photo}: ")
            say(f"left out {photo}: {left_out[str(photo)]}")
    if not found:
        raise ValueError(f"none of the {len(photos)} photos gave a kernel, so no pool was written")

    pool.write(args.output, found, left_out, scale)
    tell(f"wrote {args.output}, {sheet} and {table}: x{scale} kernels of {len(found)} of {len(photos)} photos")
    return 0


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
