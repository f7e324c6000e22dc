"""`udke evaluate` and `udke degrade`."""

from __future__ import annotations

import argparse
import dataclasses
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from udke_jax import __version__
from udke_jax.cli.common import add_passes_flag, refuse_existing, say, use_compilation_cache

if TYPE_CHECKING:
    from collections.abc import Iterator

    from udke_jax.evaluation.cases import Case, TestSet
    from udke_jax.evaluation.score import Scorer

PROTOCOLS = ("camera", "paper", "fkp", "fkp-isotropic", "gaussian8", "bicubic")
BASELINES = ("bicubic", "mean-kernel", "first-kernel", "true-kernel")
_OWN_METHODS = ("model", *BASELINES)


def _add_set_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the test set").add_argument
    add("--data", type=Path, nargs="+", default=[], metavar="DIR", help="sharp images, or a folder with lr/ and hr/")
    add("--tfds", nargs="+", default=[], metavar="NAME[@SPLIT]", help="tensorflow-datasets sets (split: validation)")
    add("--tfds-dir", help="where tensorflow-datasets keeps its data")
    add("--protocol", choices=PROTOCOLS, help="how to degrade and score (default: camera)")
    add("--scale", type=int, help="default: the model's, or 2")
    add("--noise", type=float, nargs="+", help="levels in 8-bit grey levels (default: 0; estimated for bare pairs)")
    add("--kernels", type=Path, nargs="+", metavar="PATH", help="kernel files or folders (default: a seeded sample)")
    add("--flip-kernels", action="store_true", help="those files hold convolution kernels")
    add("--each-kernel", action="store_true", help="degrade every image by every kernel, and give each its rows")
    add("--jpeg", type=int, metavar="QUALITY", help="compress the LR pictures")
    add("--every", type=int, default=1, metavar="N", help="take every Nth image in name order")
    add("--seed", type=int, default=0)
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier output")


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", help="a shipped model's name, an exported file or a training workdir")
    add(
        "--results",
        type=Path,
        nargs="+",
        default=[],
        metavar="DIR",
        help="another method's outputs, named as the inputs",
    )
    add("--baselines", nargs="*", choices=BASELINES, default=["bicubic", "mean-kernel", "true-kernel"])
    add("--per-stage", action="store_true", help="score every stage")
    add("--by-kernel", action="store_true", help="give each kernel its own rows")
    add("--stages", type=int, help="run this many stages; past the trained number, the last one repeats")
    add("--estimate-noise", action="store_true", help="do not tell the model the noise level")
    add("--strength", type=float, default=1.0, help="the share of the blur to remove (default: 1)")
    add_passes_flag(parser)
    add("--align", choices=("center", "corner"), default="center", help="the grid of pairs that have no manifest")
    add("-o", "--output", type=Path, metavar="DIR", help="write JSON, CSV, Markdown, LaTeX and figures here")
    add("--figures", type=int, default=3, metavar="N", help="how many cases of each set get a figure (default: 3)")
    _add_set_flags(parser)


def add_degrade_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR", help="gets lr/, hr/ and kernels/")
    _add_set_flags(parser)


def _test_sets(args: argparse.Namespace, scale: int) -> Iterator[TestSet]:
    from udke_jax.data import sources
    from udke_jax.data.pool import load_pool
    from udke_jax.degradation.checks import as_scale
    from udke_jax.evaluation import cases, pairs, protocols

    if not args.data and not args.tfds:
        raise ValueError("no test set: pass --data DIR or --tfds NAME")
    if args.every < 1 or args.seed < 0:
        raise ValueError("--every must be at least 1, and --seed at least 0")
    protocol = protocols.PROTOCOLS[args.protocol or "camera"]
    pool = load_pool(args.kernels or (), 11 if protocol.name == "paper" else None, args.flip_kernels)
    recipe = cases.Recipe(protocol, as_scale(scale), pool, args.seed, args.each_kernel, args.jpeg)
    for folder in args.data:
        if not pairs.holds_pairs(folder):
            photos = sources.from_folder(folder)[:: args.every]
            yield cases.degraded_set(folder.resolve().name, photos, recipe, args.noise or [0.0])
            continue
        described = (folder / "manifest.json").exists()
        if args.protocol or args.kernels or args.jpeg or len(args.noise or ()) > (not described):
            raise ValueError(
                f"{folder} is degraded already, so --protocol, --kernels, --jpeg and --noise cannot change it"
            )
        ready = pairs.read_set(folder, scale, args.noise and args.noise[0], getattr(args, "align", "center"))
        if not ready.cases:
            raise ValueError(f"{folder}: the folder holds no images")
        yield dataclasses.replace(ready, cases=ready.cases[:: args.every])
    for spec in args.tfds:
        photos = list(sources.from_tfds(spec, args.tfds_dir, "validation"))[:: args.every]
        yield cases.degraded_set(spec, photos, recipe, args.noise or [0.0])


def _scorer(args: argparse.Namespace) -> Scorer:
    from udke_jax.evaluation import pairs
    from udke_jax.evaluation.score import Scorer
    from udke_jax.inference.upscale import check_options
    from udke_jax.model import store, weights

    check_options(None, args.align, args.strength)
    model = None
    if args.model:
        stored = store.read(args.model)
        config = stored.config if args.stages is None else dataclasses.replace(stored.config, stages=args.stages)
        model = weights.assemble(config, weights.adapt(stored.weights, stored.config, config))
    elif not args.results:
        raise ValueError("nothing to score: pass --model, --results or both")
    if args.results and (len(args.noise or ()) > 1 or len(args.data + args.tfds) > 1):
        raise ValueError("--results holds outputs for one set at one noise level, so give only one of each")
    names = [*_OWN_METHODS, *(folder.resolve().name for folder in args.results)]
    results = {
        name if names.count(name) == 1 else f"{folder}/": pairs.by_stem(folder)
        for name, folder in zip(names[len(_OWN_METHODS) :], args.results, strict=True)
    }
    return Scorer(
        model, tuple(args.baselines), results, args.per_stage, args.estimate_noise, args.strength, args.passes
    )


def run(args: argparse.Namespace) -> int:
    use_compilation_cache()
    import jax
    from tqdm import tqdm

    from udke_jax.evaluation import report

    if args.output:
        refuse_existing(args.output / "results.json", args.overwrite)
    scorer = _scorer(args)
    own_scale = scorer.model.config.scale if scorer.model else 2
    sets, rows = list(_test_sets(args, own_scale if args.scale is None else args.scale)), []
    for index, test_set in enumerate(sets):
        if scorer.model:
            scorer.model.at_scale(test_set.scale)
        if any(other.name == test_set.name for other in sets[:index]):  # Or their means would be merged.
            test_set.name += f" ({index + 1})"
    for index, test_set in enumerate(sets):
        show = partial(_draw, args, test_set, index) if args.output else None
        for scored in tqdm(scorer.score_set(test_set, show), total=len(test_set.cases), leave=False, mininterval=1):
            rows += scored
            if "error" in scored[0]:
                say(f"error: {test_set.name}: {scored[0]['image']}: {scored[0]['error']}")
    summary = report.summarise(rows, ("set", "scale", "noise", *["kernel"] * (args.by_kernel or args.each_kernel)))
    print(f"protocol: {', '.join(dict.fromkeys(s.protocol.name for s in sets))}; PSNR in dB\n{report.table(summary)}")
    if args.output:
        settings = {
            "udke_jax": __version__,
            "device": f"{jax.default_backend()}: {jax.devices()[0].device_kind}",
            "model": dataclasses.asdict(scorer.model.config) if scorer.model else None,
            "options": {key: _plain(value) for key, value in vars(args).items() if key not in ("run", "overrides")},
            "protocols": {test_set.name: dataclasses.asdict(test_set.protocol) for test_set in sets},
        }
        report.write(args.output, settings, rows, summary)
    if failed := sum("error" in row for row in rows):
        say(f"{failed} of {sum(len(test_set.cases) for test_set in sets)} cases failed and are not in the means")
    return int(failed > 0)


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def _draw(args: argparse.Namespace, test_set: TestSet, index: int, case: Case, *pictures: Any) -> None:
    from udke_jax.evaluation.figures import case_figure
    from udke_jax.io.atomic import write_bytes

    for number, shown in enumerate(test_set.cases[: args.figures]):
        if shown is case:
            path = args.output / "figures" / f"set{index + 1}_case{number + 1}.png"
            write_bytes(path, case_figure(test_set.scale, case, *pictures))


def run_degrade(args: argparse.Namespace) -> int:
    from tqdm import tqdm

    from udke_jax.evaluation import pairs

    if len(args.noise or ()) > 1 or len(args.data + args.tfds) > 1:
        raise ValueError("an output folder holds one set at one noise level; run the command once for each")
    if any(
        f.resolve() in (args.output.resolve(), *args.output.resolve().parents)
        or args.output.resolve() in f.resolve().parents
        for f in args.data
    ):
        raise ValueError(f"{args.output} overlaps the input; choose a folder of its own")
    (test_set,) = _test_sets(args, 2 if args.scale is None else args.scale)
    for name in ("manifest.json", "lr", "hr"):
        refuse_existing(args.output / name, args.overwrite)
    failures = pairs.write_set(args.output, test_set, tqdm(test_set.cases, leave=False, mininterval=1))
    for failure in failures:
        say(f"error: {failure}")
    print(f"wrote {len(test_set.cases) - len(failures)} pairs to {args.output}; {len(failures)} failed")
    return int(bool(failures))
