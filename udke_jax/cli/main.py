"""The entry point: parse the flags, run one command, and turn what goes wrong into one line."""

from __future__ import annotations

import argparse
import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence

from udke_jax import __version__, errors
from udke_jax.cli import convert, demo, evaluate, kernels, serve, tables, train, upscale
from udke_jax.cli.common import say, show_warning
from udke_jax.plugins import run_parts

_DEBUG = "show the traceback of every error, as UDKE_DEBUG=1 does"


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="udke", description="Blind super-resolution: estimate the blur, and undo it.")
    parser.add_argument("--version", action="version", version=f"udke-jax {__version__}")
    parser.add_argument("--debug", action="store_true", help=_DEBUG)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add_flags, run in (
        ("demo", "restore a sample photo and write a figure", demo.add_flags, demo.run),
        ("upscale", "enlarge photos", upscale.add_flags, upscale.run),
        ("deblur", "remove camera shake or defocus from photos", upscale.add_deblur_flags, upscale.run),
        ("merge", "make one picture from several hand-held frames", upscale.add_merge_flags, upscale.run),
        ("serve", "try photos on a page in your browser", serve.add_flags, serve.run),
        ("kernels", "estimate a pool of kernels from photos", kernels.add_flags, kernels.run),
        ("train", "train a model from a config", train.add_flags, train.run),
        ("evaluate", "score a model or another method's results", evaluate.add_flags, evaluate.run),
        ("tables", "run the paper's experiments and write its tables", tables.add_flags, tables.run),
        ("degrade", "write a test set's LR pictures and kernels", evaluate.add_degrade_flags, evaluate.run_degrade),
        ("export", "write a training workdir's weights to one file", convert.add_export_flags, convert.run_export),
        ("import-torch", "convert the authors' checkpoint folder", convert.add_import_flags, convert.run_import),
    ):
        sentence = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(name, help=summary, description=sentence, allow_abbrev=False)
        add_flags(command)
        if name in ("upscale", "deblur", "merge", "serve", "kernels", "train", "evaluate", "tables", "export"):
            summary = "run this code of your own first, for its variants, `model`, `loss`, `simulate` or `metrics`"
            command.add_argument("--parts", action="append", default=[], metavar="FILE.py|MODULE", help=summary)
        command.add_argument("--debug", action="store_true", default=argparse.SUPPRESS, help=_DEBUG)
        command.set_defaults(run=run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = build_parser()
    args, rest = parser.parse_known_args(argv)
    if rest and args.command != "train":
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    args.overrides = rest
    # JAX's objects last. Searching them for garbage, often as they load and again at exit, takes most of a second.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):  # A name that the console cannot encode is spelt out.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    if args.command == "train":
        from udke_jax.resources import keep_freed_memory

        keep_freed_memory()
    else:  # JAX would reserve three quarters of each GPU, and starve a trainer beside it.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    errors.debugging = args.debug
    with warnings.catch_warnings():
        warnings.showwarning = show_warning  # type: ignore[assignment]
        try:
            # Building a model starts JAX, which a trainer's cluster and the page's worker must do themselves.
            if args.command not in ("train", "serve"):
                args.defined = run_parts(getattr(args, "parts", ()))
            return int(args.run(args))
        except errors.BAD_INPUT as error:
            say(f"error: {errors.explain(error)}")
            return 1
        except errors.Interrupted as stop:  # The shell's status, so that a scheduler does not take the job for done.
            return 128 + stop.signal
        except KeyboardInterrupt:
            say("interrupted")
            return 130
