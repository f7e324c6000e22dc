"""`udke upscale` and `udke deblur`."""

from __future__ import annotations

import argparse
import io
import json
import os
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from udke_jax import choices
from udke_jax.cli.common import add_passes_flag, say, use_compilation_cache
from udke_jax.errors import BAD_INPUT, explain
from udke_jax.imagefiles import formats
from udke_jax.photo import batch
from udke_jax.reporting.text import printable

if TYPE_CHECKING:
    from collections.abc import Callable

    from udke_jax.photo.options import Options


JSON_VERSION = 1


def add_flags(parser: argparse.ArgumentParser) -> None:
    _add_shared_flags(
        parser, "for shake or other wide blur: estimate a kernel N output pixels wide, and remove it first"
    )
    add, size = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    size("--scale", type=_number, help="any factor from 1 to 8 (default: 2, or the scale of --model)")
    size("--width", type=int, metavar="N", help="the output's width in pixels, in place of --scale")
    size("--height", type=int, metavar="N", help="the output's height in pixels, in place of --scale")
    add("--align", choices=choices.ALIGNMENTS, default="center", help="the pixel grid (default: center, as resizers)")
    add("--tile", type=int, default=256, help="the largest side to process at once, in input pixels (default: 256)")
    add("--precision", choices=choices.PRECISIONS, default="auto", help="float32 is slower, and very slightly better")


def add_deblur_flags(parser: argparse.ArgumentParser) -> None:
    _add_shared_flags(parser, "the odd width of the kernel to estimate (default: found from the picture, up to 63)")
    parser.set_defaults(model=choices.DEBLUR_MODEL, scale=1, width=None, height=None)
    parser.set_defaults(align="center", tile=256, precision="auto")


def _add_shared_flags(parser: argparse.ArgumentParser, kernel_size: str) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="IN", help=f"{formats.NAMES} files, folders, wildcards, or - for standard input")
    add("-o", "--output", required=True, metavar="OUT", help="a file for one input, a folder, or - for standard output")
    add("--region", type=_region, metavar="X,Y,W,H", help="restore only this part, in input pixels from the top left")
    add(
        "--metadata",
        choices=choices.METADATA,
        default="safe",
        help="safe (the default) drops the location and serial numbers; none keeps only colour and resolution",
    )
    add("--strength", type=float, default=1.0, help="the share of the blur to remove, from 0 to 1 (default: 1)")
    add("--noise", type=float, help="the noise's standard deviation in 8-bit grey levels (default: estimated)")
    add(
        "--kernel",
        metavar="FILE|NAME",
        help=f"a known blur: .npy, .npz, .mat, CSV, text or a picture, or one of {', '.join(choices.KERNELS)}",
    )
    add("--kernel-size", type=int, metavar="N", help=kernel_size)
    add("--flip-kernel", action="store_true", help="that file holds a convolution kernel, as MATLAB's conv2 takes")
    add("--model", help="a shipped model's name, an exported file or a training workdir")
    add(
        "--format",
        choices=("png", "jpg", "tif", "webp", "bmp"),
        help="of a folder's files or standard output (default: as the input)",
    )
    add_passes_flag(parser)
    add(
        "--save-kernel", nargs="?", const="", metavar="NAME", help="write the kernel as .npy and .png (default: by OUT)"
    )
    add("--compare", nargs="?", const="", metavar="NAME", help="write a before-and-after figure (default: by OUT)")
    add("--json", action="store_true", help="print one line of JSON for each input")
    add("--overwrite", action="store_true", help="replace existing outputs; without it, those in a folder are skipped")


def _number(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no number; write it as 2 or 2.5") from None
    return int(number) if number.is_integer() else number


def _region(text: str) -> tuple[int, ...]:
    try:
        x, y, width, height = map(int, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not four whole numbers X,Y,W,H, as in 40,0,200,100") from None
    return x, y, width, height


def run(args: argparse.Namespace) -> int:
    from tqdm import tqdm

    (planned, single), failures, options = batch.plan(args), 0, None
    messages = sys.stdout if planned[0].output else sys.stderr
    quiet = single and not sys.stderr.isatty()
    layout = "{l_bar}{bar}| {n:.1f}/{total} pictures [{elapsed}<{remaining}]"
    with tqdm(total=len(planned), bar_format=layout, leave=False, disable=quiet) as bar:
        for index, task in enumerate(planned):
            record: dict[str, Any] = {"format_version": JSON_VERSION, "input": str(task.source)}
            try:
                todo = _check(task, args.overwrite, single)
            except BAD_INPUT as error:
                record |= {"status": "failed", "error": explain(error)}
            else:
                if todo:
                    options = options or _load_options(args)  # A fault here is every picture's, so it ends the run.
                    record |= _attempt(task, options, args, lambda share: bar.update(0.999 * share))
                else:
                    record |= {"status": "skipped", "output": str(task.output)}
            failures += record["status"] == "failed"
            _report(record)
            if args.json or record["status"] == "done":
                tqdm.write(json.dumps(record) if args.json else printable(_describe(record)), file=messages)
            bar.update(index + 1 - bar.n)
    if failures and len(planned) > 1:
        say(f"{failures} of {len(planned)} inputs failed")
    return int(failures > 0)


def _check(task: batch.Task, overwrite: bool, single: bool) -> bool:
    """Whether there is anything to do."""
    from udke_jax.storage.paths import refuse_existing, taken

    task.input_format()
    if task.refusal:
        raise ValueError(f"{task.source}: {task.refusal}")
    if single:
        for target in task.targets:
            refuse_existing(target, overwrite)
    return overwrite or not (task.output and taken(task.output))


def _load_options(args: argparse.Namespace) -> Options:
    use_compilation_cache()
    from udke_jax.kernels.files import read_kernel
    from udke_jax.model.store import load_model
    from udke_jax.photo.options import Framing, Options

    model, kernel, scale = load_model(args.model) if args.model else None, args.kernel, args.scale
    if model and (scale, args.width, args.height) == (None, None, None):
        scale = model.config.scale
    # A file comes before a name.
    if kernel and (Path(kernel).exists() or not re.fullmatch(r"[A-Za-z]{3,}(:.*)?", kernel)):
        kernel = read_kernel(Path(kernel), args.flip_kernel)
    framing = Framing(scale, args.width, args.height, args.region, args.align)
    speed = args.tile, args.passes, args.precision
    return Options(framing, args.noise, kernel, args.strength, model, *speed, args.kernel_size)


def _attempt(
    task: batch.Task, options: Options, args: argparse.Namespace, progress: Callable[[float], object]
) -> dict[str, Any]:
    from udke_jax.photo.files import Upload, upscale_file
    from udke_jax.storage.paths import refuse_existing, write_bytes

    source = task.source if task.content is None else Upload(io.BytesIO(task.content), str(task.source))
    kind = formats.by_name(task.output) if task.output else formats.BY_SUFFIX[task.suffix(args.format).lower()]
    try:
        enlarged = upscale_file(source, kind, options, args.metadata, task.extras, progress)
        for name, path in task.extras.items():  # An interrupted run may have left the very same file.
            if not (path.is_file() and path.read_bytes() == enlarged.extras[name]):
                refuse_existing(path, args.overwrite)
        for name, path in task.extras.items():
            write_bytes(path, enlarged.extras[name])
        if task.output:
            write_bytes(task.output, enlarged.content)
        else:
            _write_standard_output(enlarged.content)
    except BAD_INPUT as error:
        message = explain(error)
        named = message.startswith(f"{task.source}:")
        return {"status": "failed", "error": message if named else f"{task.source}: {message}"}
    return {"status": "done", "output": str(task.output or batch.STREAM), **enlarged.facts}


def _write_standard_output(content: bytes) -> None:
    try:
        rest = memoryview(content)
        while rest:  # Unbuffered, a pipe may take only a part.
            rest = rest[sys.stdout.buffer.write(rest) :]
        sys.stdout.buffer.flush()
    except OSError as error:
        # Or Python would try the rest again as it exits, and print that failure too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise OSError(f"cannot write to standard output: {error.strerror or error}") from error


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
