"""`udke upscale`, `udke deblur` and `udke merge`."""

import argparse
import io
import json
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from udke_jax import __version__, choices, plugins
from udke_jax.cli.common import add_passes_flag, say, use_compilation_cache
from udke_jax.errors import BAD_INPUT, explain
from udke_jax.imagefiles import formats
from udke_jax.reporting.text import printable

if TYPE_CHECKING:  # `udke --help` loads neither NumPy nor JAX.
    from udke_jax.photo.batch import Ledger, Task
    from udke_jax.photo.options import Options

JSON_VERSION = 1
UNMENDED = 3  # The exit status if every output was written, but a blur could not be removed.
# The flags that have no effect on what an output holds.
_INCIDENTAL = ("inputs", "output", "format", "overwrite", "json", "debug", "save_kernel", "compare", "run")


def add_flags(parser: argparse.ArgumentParser) -> None:
    _add_shared_flags(parser)
    _add_blur_flags(parser, "for shake or other wide blur: estimate a kernel N output pixels wide, and remove it first")
    add = parser.add_argument
    size = parser.add_mutually_exclusive_group().add_argument
    size("--scale", type=_number, help="any factor from 1 to 8 (default: 2, or the scale of --model)")
    size("--width", type=int, metavar="N", help="the output's width in pixels, in place of --scale")
    size("--height", type=int, metavar="N", help="the output's height in pixels, in place of --scale")
    add("--align", choices=choices.ALIGNMENTS, default="center", help="the pixel grid (default: center, as resizers)")
    add("--tile", type=int, default=256, help="the largest side to process at once, in input pixels (default: 256)")
    add("--precision", choices=choices.PRECISIONS, default="auto", help="float32 is slower, and very slightly better")


def add_deblur_flags(parser: argparse.ArgumentParser) -> None:
    _add_shared_flags(parser)
    _add_blur_flags(parser, "the odd width of the kernel to estimate (default: found from the picture, up to 151)")
    parser.set_defaults(scale=1, width=None, height=None, align="center", tile=256, precision="auto")


def add_merge_flags(parser: argparse.ArgumentParser) -> None:
    _add_shared_flags(parser)
    parser.add_argument("--scale", type=int, choices=choices.MERGE_SCALES, default=1, help="to enlarge by (default: 1)")
    parser.set_defaults(width=None, height=None, align="center", tile=256, precision="auto")
    parser.set_defaults(region=None, kernel=None, kernel_size=None, model=None, parts=[])


def _add_blur_flags(parser: argparse.ArgumentParser, kernel_size: str) -> None:
    add = parser.add_argument
    add("--region", type=_region, metavar="X,Y,W,H", help="restore only this part, in input pixels from the top left")
    add(
        "--kernel",
        metavar="FILE|NAME",
        help=f"a known blur, or a grid: .npy, .npz, .mat, CSV, text or a picture, or {', '.join(choices.KERNELS)}",
    )
    add("--kernel-size", type=int, metavar="N", help=kernel_size)
    add("--flip-kernel", action="store_true", help="that file holds a convolution kernel, as MATLAB's conv2 takes")
    add("--model", help="a shipped model's name, an exported file or a training workdir")


def _add_shared_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="IN", help=f"{formats.NAMES} files, folders, wildcards, or - for standard input")
    add("-o", "--output", required=True, metavar="OUT", help="a file for one input, a folder, or - for standard output")
    add(
        "--metadata",
        choices=choices.METADATA,
        default="safe",
        help="safe (the default) drops the location and serial numbers; none keeps only colour and resolution",
    )
    add("--strength", type=float, default=1.0, help="the share of the blur to remove, from 0 to 1 (default: 1)")
    add("--noise", type=float, help="the noise's standard deviation in 8-bit grey levels (default: estimated)")
    add(
        "--format",
        choices=("png", "jpg", "tif", "webp", "bmp"),
        help="of a folder's files or standard output (default: as the input)",
    )
    add_nodata_flag(parser)
    add_passes_flag(parser)
    add(
        "--save-kernel",
        nargs="?",
        const="",
        metavar="NAME",
        help="write the kernel to NAME, a .npy or .png file (default: both, named after OUT)",
    )
    add(
        "--compare",
        nargs="?",
        const="",
        metavar="NAME",
        help="write a before-and-after figure to NAME (default: named after OUT)",
    )
    add("--json", action="store_true", help="print one line of JSON for each input")
    add(
        "--overwrite",
        action="store_true",
        help="replace existing outputs; without it, a folder's finished pictures are skipped",
    )


def add_nodata_flag(parser: argparse.ArgumentParser) -> None:
    summary = "the value of samples that hold no measurement, or nan for none (default: as the file declares)"
    parser.add_argument("--nodata", type=float, metavar="VALUE", help=summary)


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

    from udke_jax.photo import batch

    tasks, folder = batch.plan(args)
    if not all(task.refusal for task in tasks):
        options = _load_options(args)
        ledger = batch.Ledger(folder, _settings(args, options)) if folder else None
    messages = sys.stderr if args.output == batch.STREAM else sys.stdout
    quiet = not (folder or sys.stderr.isatty())
    layout = "{l_bar}{bar}| {n:.1f}/{total} pictures [{elapsed}<{remaining}]"
    failures = 0
    unmended = False
    with tqdm(total=len(tasks), bar_format=layout, leave=False, disable=quiet) as bar:
        for index, task in enumerate(tasks):
            record: dict[str, Any] = {"format_version": JSON_VERSION, "input": str(task.source)}
            try:
                if task.refusal:
                    raise task.refusal
                record |= _restore(task, options, ledger, args, lambda share: bar.update(0.999 * share))
            except BAD_INPUT as error:
                message = f"{task.source}: " + explain(error).removeprefix(f"{task.source}: ")
                record |= {"status": "failed", "error": message}
                say(f"error: {message}")
                failures += 1
            unmended |= any(page.get("outcome") == "failed" for page in record.get("pages", [record]))
            for note in record.get("notes", ()):
                say(f"warning: {task.source}: {note}")
            if args.json or record["status"] == "done":
                tqdm.write(json.dumps(record) if args.json else printable(_describe(record)), file=messages)
            bar.update(index + 1 - bar.n)
    if failures and len(tasks) > 1:
        say(f"{failures} of {len(tasks)} inputs failed")
    return 1 if failures else UNMENDED * unmended


def _load_options(args: argparse.Namespace) -> "Options":
    use_compilation_cache()
    from udke_jax.kernels.files import read_kernel
    from udke_jax.model.store import load_model
    from udke_jax.photo.options import Framing, Options, deblurring_model

    model = load_model(args.model) if args.model else None
    if args.command != "upscale" and args.scale == 1:
        model = deblurring_model(model)
    scale = args.scale
    if (scale, args.width, args.height) == (None, None, None):
        scale = model.config.scale if model else 2
    kernel = args.kernel
    # A file comes before a name.
    if kernel and (Path(kernel).exists() or not re.fullmatch(r"[A-Za-z]{3,}(:.*)?", kernel)):
        kernel = read_kernel(Path(kernel), args.flip_kernel, scale)
    framing = Framing(scale, args.width, args.height, args.region, args.align)
    speed = args.tile, args.passes, args.precision
    return Options(framing, args.noise, kernel, args.strength, model, *speed, args.kernel_size)


def _settings(args: argparse.Namespace, options: "Options") -> list[bytes]:
    """All that decides an output but its input. Files count by their content."""
    import numpy as np

    from udke_jax.model.store import locate

    flags = {name: value for name, value in vars(args).items() if name not in _INCIDENTAL}
    flags |= {"scale": options.framing.scale, "kernel": np.asarray(options.kernel).tolist(), "model": None}
    files = [locate(args.model).read_bytes()] if args.model else []
    return [json.dumps([__version__, flags], sort_keys=True).encode(), *files, *map(plugins.source, args.parts)]


def _restore(
    task: "Task", options: "Options", ledger: "Ledger | None", args: argparse.Namespace, progress: Callable
) -> dict[str, Any]:
    """Write the task's outputs, and return the rest of its `--json` record."""
    from udke_jax.photo.files import Upload, upscale_file
    from udke_jax.storage.paths import write_bytes

    outputs = task.outputs
    if ledger:
        job = ledger.job(task)
        outputs = outputs if args.overwrite else ledger.missing(job, outputs)
        if not outputs:
            say(f"skipped {task.source}: {task.output} is up to date")
            return {"status": "skipped", "output": str(task.output)}

    def opened(task: "Task") -> Any:
        return task.source if task.content is None else Upload(io.BytesIO(task.content), str(task.source))

    frames = None if task.frames is None else [opened(frame) for frame in task.frames]
    suffix = task.output.suffix if task.output else task.suffix(args.format)
    kind = formats.BY_SUFFIX[suffix.lower()]
    enlarged = upscale_file(
        opened(task), kind, options, args.metadata, task.extras, progress, nodata=args.nodata, frames=frames
    )
    for role, path in outputs.items():
        content = enlarged.extras.get(role, enlarged.content)
        if ledger:
            ledger.add(job, path, content)
        write_bytes(path, content)
    if not task.output:
        _write_standard_output(enlarged.content)
    return {"status": "done", "output": str(task.output or "-"), **enlarged.facts}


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


def _describe(record: dict[str, Any]) -> str:
    levels = record["noise"]
    noise = f"{levels:.2f}"
    stored = record["noise_in_file_units"]
    if f"{stored:.3g}" != f"{levels:.3g}":
        noise = f"{stored:.4g} in the file's units, or {levels:.3g} grey levels"
    if record["noise_estimated"]:
        noise += " (estimated)"
    size = f"{record['width']}x{record['height']}"
    if "pages" in record:
        size = f"{len(record['pages'])} pages, the first {size}"
    if "frames" in record:
        size += f" from {len(record['frames']) - len(record['left_out'])} frames"
    return f"{record['input']} -> {record['output']}: {size}, noise {noise}"
