"""`udke evaluate` and `udke degrade`."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from udke_jax.choices import BASELINES, GRIDS, PROTOCOLS
from udke_jax.cli.common import add_passes_flag, say, tell, use_compilation_cache


def add_range_flag(add: Callable[..., object]) -> None:
    summary = "the values of black and white in pictures of more than 8 bits (default: found, where that is certain)"
    add("--range", dest="value_range", metavar="[BLACK,]WHITE", help=summary)


def _add_set_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the test set").add_argument
    add("--data", type=Path, nargs="+", metavar="DIR", help="sharp images, or a set of LR and HR pairs")
    add("--lr", type=Path, metavar="DIR", help="the LR pictures of pairs whose layout --data does not recognise")
    add("--hr", type=Path, metavar="DIR", help="their truths; without --lr, pictures to degrade")
    add("--tfds", nargs="+", metavar="NAME[@SPLIT]", help="tensorflow-datasets sets (split: validation)")
    add("--tfds-dir", help="where tensorflow-datasets keeps its data")
    add("--protocol", choices=PROTOCOLS, help="how to degrade and score (default: camera)")
    add("--scale", type=int, help="the factor from LR to HR (default: the model's, or 2, or 1 under levin)")
    add("--noise", type=float, nargs="+", help="levels in 8-bit grey levels (default: 0; estimated for bare pairs)")
    add("--kernels", type=Path, nargs="+", metavar="PATH", help="kernel files or folders (default: a seeded sample)")
    add("--flip-kernels", action="store_true", help="those files hold convolution kernels")
    add("--each-kernel", action="store_true", help="degrade every image by every kernel, and give each its rows")
    add("--jpeg", type=int, metavar="QUALITY", help="compress the LR pictures")
    add("--every", type=int, default=1, metavar="N", help="take every Nth image in name order")
    add("--seed", type=int, default=0, help="of the kernels and the noise (default: 0)")
    add_range_flag(add)
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier output")


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--model",
        nargs="+",
        action="extend",
        metavar="[NAME=]MODEL",
        help="a shipped model's name, an exported file or a training workdir, which may be at gs://; or several",
    )
    add("--published", type=Path, metavar="FILE.csv", help="others' figures, to quote in the Markdown and LaTeX tables")
    add(
        "--results",
        type=Path,
        nargs="+",
        metavar="DIR",
        help="another method's outputs, named as the inputs, with or without a suffix",
    )
    add(
        "--baselines",
        nargs="*",
        choices=BASELINES,
        help="rows to compare with (default: all but first-kernel, or bicubic for several models)",
    )
    add("--per-stage", action="store_true", help="score every stage")
    add("--by-kernel", action="store_true", help="give each kernel its own rows")
    add("--stages", type=int, help="run this many stages; past the trained number, the last one repeats")
    add("--estimate-noise", action="store_true", help="do not tell the model the noise level")
    add("--strength", type=float, default=1.0, help="the share of the blur to remove (default: 1)")
    add_passes_flag(parser)
    add("--align", choices=GRIDS, default="center", help="the grid of pairs that have no manifest")
    add(
        "--crop", type=int, metavar="N", help="HR pixels on each side to leave out of the scores (default: by protocol)"
    )
    add("--ssim-window", choices=("uniform", "gaussian"), help="most papers use gaussian (default: by protocol)")
    add("-o", "--output", type=Path, metavar="DIR", help="write JSON, CSV, Markdown, LaTeX and figures here")
    add("--save-images", action="store_true", help="keep the restored pictures and kernels there, named as the inputs")
    add("--figures", type=int, default=3, metavar="N", help="how many cases of each set get a figure (default: 3)")
    _add_set_flags(parser)


def add_degrade_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR", help="gets lr/, hr/ and kernels/")
    _add_set_flags(parser)


def run(args: argparse.Namespace) -> int:
    use_compilation_cache()
    from udke_jax.evaluation.api import evaluate

    evaluate(
        **_arguments(args) | {"model": _models(args.model or []), "metrics": args.defined.get("metrics")}, log=tell
    )
    return 0


def _models(given: list[str]) -> Any:
    """A file's own name may hold an equals sign."""
    named = {}
    for text in given:
        name, equals, model = text.partition("=")
        if not equals or "/" in name or Path(text).exists():
            name = text if len(given) > 1 else "model"
            model = text
        if name in named:
            raise ValueError(f"two models are named {name}; give each its own name, as NAME=MODEL")
        named[name] = model
    return named["model"] if list(named) == ["model"] else named or None


def run_degrade(args: argparse.Namespace) -> int:
    use_compilation_cache()
    from udke_jax.evaluation.api import write_test_set
    from udke_jax.evaluation.datasets.select import Selection

    given = _arguments(args)
    del given["output"], given["overwrite"]
    failures = write_test_set(Selection(**given), args.output, args.overwrite, tell)
    for failure in failures:
        say(f"error: {failure}")
    return int(bool(failures))


def _arguments(args: argparse.Namespace) -> dict[str, Any]:
    common = ("command", "run", "overrides", "debug", "parts", "defined")
    return {name: value for name, value in vars(args).items() if name not in common}
