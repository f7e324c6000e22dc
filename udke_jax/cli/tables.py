"""`udke tables`."""

import argparse
from pathlib import Path

from udke_jax import plugins
from udke_jax.cli.common import say, use_compilation_cache
from udke_jax.cli.evaluate import add_range_flag


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--models", nargs="+", required=True, metavar="MODEL", help="up to three, each of another scale")
    add(
        "--data", type=Path, nargs="+", required=True, metavar="DIR", help="the test sets, as folders of sharp pictures"
    )
    add(
        "--kernels",
        type=Path,
        nargs="+",
        default=[],
        metavar="POOL",
        help="a file or folder of kernels, or one for each model (default: a seeded sample)",
    )
    add("-o", "--output", type=Path, required=True, metavar="DIR", help="cells that are finished in it are kept")
    add(
        "--noise",
        type=float,
        nargs="+",
        default=[0, 2.55, 7.65],
        help="levels in 8-bit grey levels (default: the paper's)",
    )
    add("--gaussian-set", type=Path, metavar="DIR", help="for the Gaussian tables (default: BSD100, or the first set)")
    add("--results", type=Path, nargs="+", default=[], metavar="DIR", help="another method's outputs, as DIR/CELL/")
    add(
        "--save-inputs", action="store_true", help="write the LR pictures to inputs/CELL/, for other methods to enlarge"
    )
    add("--every", type=int, default=1, metavar="N", help="take every Nth image in name order")
    add("--seed", type=int, default=0, help="of the kernels' choice and the noise")
    add_range_flag(add)
    add("--overwrite", action="store_true", help="score every cell again, and replace saved inputs that have changed")


def run(args: argparse.Namespace) -> int:
    use_compilation_cache()
    from udke_jax.evaluation.datasets.select import Selection
    from udke_jax.evaluation.tables import write_tables
    from udke_jax.model.store import load_model

    usual = next((folder for folder in args.data if folder.resolve().name.lower() in ("bsd100", "b100")), args.data[0])
    selection = Selection(
        args.data,
        noise=args.noise,
        kernels=args.kernels,
        every=args.every,
        seed=args.seed,
        value_range=args.value_range,
    )
    models = [load_model(name) for name in args.models]
    code = [plugins.source(name) for name in args.parts]
    gaussian_set = args.gaussian_set or usual
    write_tables(models, selection, gaussian_set, args.output, args.results, args.save_inputs, args.overwrite, code)
    say(f"wrote tables.md, tables.tex and stages.png to {args.output}")
    return 0
