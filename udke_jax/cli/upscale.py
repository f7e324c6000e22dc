"""`udke upscale`."""

from __future__ import annotations

import argparse
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from udke_jax.cli import jobs
from udke_jax.cli.common import EXPECTED, add_passes_flag, refuse_existing, say, use_compilation_cache
from udke_jax.io import formats
from udke_jax.io.text import printable

if TYPE_CHECKING:
    from collections.abc import Callable

JSON_VERSION = 1


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", type=Path, nargs="+", metavar="IN", help="PNG, JPEG, TIFF, WebP or BMP files, or folders of them")
    add("-o", "--output", required=True, metavar="OUT", help="a file for one input, or a folder")
    add("--scale", type=int, help="2, 3 or 4 (default: 2, or the scale of --model)")
    add("--strength", type=float, default=1.0, help="the share of the blur to remove, from 0 to 1 (default: 1)")
    add("--noise", type=float, help="the noise's standard deviation in 8-bit grey levels (default: estimated)")
    add("--kernel", type=Path, metavar="FILE", help="a known blur: .npy, .npz, .mat or a picture")
    add("--flip-kernel", action="store_true", help="that file holds a convolution kernel, as MATLAB's conv2 takes")
    add("--align", choices=("center", "corner"), default="center", help="the pixel grid (default: center, as resizers)")
    add("--model", help="a shipped model's name, an exported file or a training workdir")
    add(
        "--format",
        choices=("png", "jpg", "tif", "webp", "bmp"),
        help="of the files in a folder (default: as the input)",
    )
    add("--tile", type=int, default=256, help="the largest side to process at once, in input pixels (default: 256)")
    add_passes_flag(parser)
    add(
        "--save-kernel", nargs="?", const="", metavar="NAME", help="write the kernel as .npy and .png (default: by OUT)"
    )
    add("--compare", nargs="?", const="", metavar="NAME", help="write a before-and-after figure (default: by OUT)")
    add("--json", action="store_true", help="print one line of JSON for each input")
    add("--overwrite", action="store_true", help="replace existing outputs; without it, those in a folder are skipped")


def run(args: argparse.Namespace) -> int:
    from tqdm import tqdm

    planned, failures, options = jobs.plan(args), 0, None
    single = jobs.names_one_file(args)
    quiet = single and not sys.stderr.isatty()
    layout = "{l_bar}{bar}| {n:.1f}/{total} pictures [{elapsed}<{remaining}]"
    with tqdm(total=len(planned), bar_format=layout, leave=False, disable=quiet) as bar:
        for index, job in enumerate(planned):
            record: dict[str, Any] = {"format_version": JSON_VERSION, "input": str(job.source)}
            try:
                todo = _check(job, args.overwrite, single)
            except EXPECTED as error:
                record |= {"status": "failed", "error": str(error)}
            else:
                if todo:
                    options = options or _load_options(args)  # A fault here is every picture's, so it ends the run.
                    record |= _attempt(job, options, lambda share: bar.update(0.999 * share))
                else:
                    record |= {"status": "skipped", "output": str(job.output)}
            failures += record["status"] == "failed"
            _report(record)
            if args.json or record["status"] == "done":
                tqdm.write(json.dumps(record) if args.json else printable(_describe(record)), file=sys.stdout)
            bar.update(index + 1 - bar.n)
    if failures and len(planned) > 1:
        say(f"{failures} of {len(planned)} inputs failed")
    return int(failures > 0)


def _check(job: jobs.Job, overwrite: bool, single: bool) -> bool:
    """Whether there is anything to do."""
    formats.by_content(job.source)
    if job.refusal:
        raise ValueError(f"{job.source}: {job.refusal}")
    if single:
        for target in job.targets:
            refuse_existing(target, overwrite)
    return overwrite or not job.output.exists()


def _load_options(args: argparse.Namespace) -> dict[str, Any]:
    use_compilation_cache()
    from udke_jax.data.pool import normalise
    from udke_jax.inference.upscale import check_options, choose_model
    from udke_jax.io.kernels import read_kernels
    from udke_jax.model.store import load_model

    check_options(args.noise, args.align, args.strength, args.tile)
    model, kernel = load_model(args.model) if args.model else None, None
    scale = (model.config.scale if model else 2) if args.scale is None else args.scale
    if args.kernel:
        kernels = list(read_kernels(args.kernel).values())
        if len(kernels) > 1:
            raise ValueError(f"{args.kernel} holds {len(kernels)} kernels, but --kernel needs exactly one")
        kernel = normalise(kernels[0][::-1, ::-1] if args.flip_kernel else kernels[0], f"the kernel in {args.kernel}")
    shared = {name: getattr(args, name) for name in ("noise", "align", "strength", "tile", "passes")}
    return {"model": choose_model(model, scale), "scale": scale, "kernel": kernel, **shared}


def _attempt(job: jobs.Job, options: dict[str, Any], progress: Callable[[float], object]) -> dict[str, Any]:
    from udke_jax.inference.files import upscale_file

    try:
        return {"status": "done", **upscale_file(job.source, job.output, job.extras, options, progress)}
    except EXPECTED as error:
        message = str(error) or "out of memory"
        return {"status": "failed", "error": message if str(job.source) in message else f"{job.source}: {message}"}


def _report(record: dict[str, Any]) -> None:
    if record["status"] == "failed":
        say(f"error: {record['error']}")
    if record["status"] == "skipped":
        say(f"skipped {record['input']}: {record['output']} exists; pass --overwrite to replace it")
    for note in record.get("notes", ()):
        say(f"warning: {record['input']}: {note}")


def _describe(record: dict[str, Any]) -> str:
    noise = f"noise {record['noise']:.2f}" + " (estimated)" * record["noise_estimated"]
    return f"{record['input']} -> {record['output']}: {record['width']}x{record['height']}, {noise}"
