"""`udke export` and `udke import-torch`."""

import argparse
from pathlib import Path

from udke_jax.cli.common import tell


def _add_output_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", required=True, metavar="FILE.safetensors", help="the model file to write")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")


def add_export_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("workdir", help="a training workdir, which may be at gs://")
    _add_output_flags(parser)
    parser.add_argument("--latest", action="store_true", help="the latest weights, not those that validated best")
    parser.add_argument("--half", action="store_true", help="store float16, for a file of half the size")


def run_export(args: argparse.Namespace) -> int:
    from udke_jax.model import store
    from udke_jax.storage import outputs, paths

    workdir = paths.parse(args.workdir)
    best, latest = (workdir / f"{name}.safetensors" for name in ("best", "latest"))
    source = store.locate(latest if args.latest else workdir)
    outputs.check_outputs([paths.parse(args.output)], [source, best, latest, *map(Path, args.parts)], args.overwrite)
    stored = store.read(source)
    store.write(args.output, stored, args.half)
    tell(f"wrote {args.output}: x{stored.config.scale} {stored.config.variant} model, step {stored.info.get('step')}")
    return 0


def add_import_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, help="holds models/x.pth, k.pth, hypa.pth and head.pth")
    _add_output_flags(parser)
    parser.add_argument("--scale", type=int, default=2, help="the scale to use when none is asked for (default: 2)")


def run_import(args: argparse.Namespace) -> int:
    from udke_jax.model import store
    from udke_jax.model.paper.torch_import import import_torch
    from udke_jax.storage import outputs, paths

    outputs.check_outputs([paths.parse(args.output)], args.folder.rglob("*.pth"), args.overwrite)
    stored = import_torch(args.folder, args.scale)
    store.write(args.output, stored)
    tell(f"wrote {args.output}: {stored.config.stages} stages, widths {stored.config.widths}")
    return 0
