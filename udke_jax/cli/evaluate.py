"""`udke evaluate` and `udke degrade`."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from udke_jax import __version__
from udke_jax.cli.common import add_passes_flag, refuse_existing, say, use_compilation_cache
from udke_jax.io.text import printable

if TYPE_CHECKING:
    from udke_jax.evaluation.cases import Case, TestSet
    from udke_jax.evaluation.names import Files
    from udke_jax.evaluation.score import Scorer

PROTOCOLS = ("camera", "paper", "fkp", "fkp-isotropic", "gaussian8", "bicubic")
BASELINES = ("bicubic", "mean-kernel", "first-kernel", "true-kernel")
GRIDS = ("center", "corner", "fkp")
_OWN_METHODS = ("model", *BASELINES)


def _add_set_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the test set").add_argument
    add("--data", type=Path, nargs="+", default=[], metavar="DIR", help="sharp images, or a set of LR and HR pairs")
    add("--lr", type=Path, metavar="DIR", help="the LR pictures of pairs whose layout --data does not recognise")
    add("--hr", type=Path, metavar="DIR", help="their truths; without --lr, pictures to degrade")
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
    add("--model", help="a shipped model's name, an exported file or a training workdir; the last two may be at gs://")
    add(
        "--results",
        type=Path,
        nargs="+",
        default=[],
        metavar="DIR",
        help="another method's outputs, named as the inputs, with or without a suffix",
    )
    add("--baselines", nargs="*", choices=BASELINES, help="default: all but first-kernel; bicubic needs no model")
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
    add("--ssim-window", choices=("uniform", "gaussian"), help="default: by protocol; most papers use gaussian")
    add("-o", "--output", type=Path, metavar="DIR", help="write JSON, CSV, Markdown, LaTeX and figures here")
    add("--figures", type=int, default=3, metavar="N", help="how many cases of each set get a figure (default: 3)")
    _add_set_flags(parser)


def add_degrade_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR", help="gets lr/, hr/ and kernels/")
    _add_set_flags(parser)


def _test_sets(args: argparse.Namespace, scale: int, copies: contextlib.ExitStack) -> list[TestSet]:
    """Folders in a bucket are copied to a disk, and stay there until `copies` is closed."""
    from udke_jax.data import sources
    from udke_jax.data.pool import load_pool
    from udke_jax.degradation.checks import as_scale
    from udke_jax.evaluation import cases, protocols, selection
    from udke_jax.io import storage

    if not (args.data or args.tfds or args.lr or args.hr):
        raise ValueError("no test set: pass --data DIR, --lr DIR --hr DIR or --tfds NAME")
    if args.every < 1 or args.seed < 0:
        raise ValueError("--every must be at least 1, and --seed at least 0")
    protocol = protocols.PROTOCOLS[args.protocol or "camera"]
    pool = load_pool(args.kernels or (), 11 if protocol.name == "paper" else None, args.flip_kernels)
    recipe = cases.Recipe(protocol, as_scale(scale), pool, args.seed, args.each_kernel, args.jpeg)
    align, degrading = getattr(args, "align", "center"), bool(args.protocol or args.kernels or args.jpeg)
    reader = selection.Reader(recipe, args.noise or (), args.every, align, args.flip_kernels, degrading)
    lr, hr, *folders = (
        folder and copies.enter_context(storage.on_disk(storage.parse(folder)))
        for folder in (args.lr, args.hr, *args.data)
    )
    sets = [found for folder in folders for found in reader.folder(folder)] + reader.sides(lr, hr)
    for spec in args.tfds:
        photos = sources.from_tfds(spec, args.tfds_dir, "validation")
        sets.append(reader.photos(spec, sorted(photos, key=lambda photo: photo.name)))
    for index, test_set in enumerate(sets):
        if any(other.name == test_set.name for other in sets[:index]):  # Or their means would be merged.
            test_set.name += f" ({index + 1})"
        print(printable(f"{test_set.name}: {test_set.origin}"), flush=True)
    return sets


def _scorer(args: argparse.Namespace) -> Scorer:
    from udke_jax.evaluation.score import Scorer
    from udke_jax.inference.upscale import check_options
    from udke_jax.model import store, weights

    check_options(None, "center", args.strength)
    if args.crop is not None and args.crop < 0:
        raise ValueError(f"--crop is {args.crop}, but must be at least 0")
    model = None
    if args.model:
        stored = store.read(args.model)
        config = stored.config if args.stages is None else dataclasses.replace(stored.config, stages=args.stages)
        model = weights.assemble(config, weights.adapt(stored.weights, stored.config, config))
    elif not args.results and "bicubic" not in (args.baselines or ()):
        raise ValueError("nothing to score: pass --model, --results or --baselines bicubic")
    args.baselines = list(Scorer.baselines) if args.baselines is None else args.baselines
    return Scorer(model, tuple(args.baselines), {}, args.per_stage, args.estimate_noise, args.strength, args.passes)


def _other_methods(args: argparse.Namespace, sets: list[TestSet]) -> dict[str, Files]:
    from udke_jax.evaluation.names import by_stem, match_results, stem

    if args.results and (len(args.noise or ()) > 1 or len(sets) > 1):
        raise ValueError("--results holds outputs for one set at one noise level, so give only one of each")
    # With --every, `a_b_SR` must still not pass for the result of `a`.
    cases = {stem(name): aliases for name, aliases in sets[0].skipped.items()}
    cases |= {stem(case.name): case.aliases for case in sets[0].cases}
    names = [*_OWN_METHODS, *(folder.resolve().name for folder in args.results)]
    return {
        name if names.count(name) == 1 else f"{folder}/": match_results(by_stem(folder), cases, sets[0].scale)
        for name, folder in zip(names[len(_OWN_METHODS) :], args.results, strict=True)
    }


def _conventions(args: argparse.Namespace, test_set: TestSet) -> dict[str, Any]:
    """Settle how the set is scored, warn if its pairs are off their grid, and return what the results record."""
    from udke_jax.evaluation import alignment

    test_set.crop = args.crop
    if args.ssim_window:
        test_set.protocol = dataclasses.replace(test_set.protocol, ssim_window=args.ssim_window)
    shift = alignment.set_shift(test_set) if test_set.protocol.name == "pairs" else None
    if shift is not None and (message := alignment.warning(test_set, shift)):
        say(f"warning: {test_set.name}: {message}")
    return {
        "origin": test_set.origin,
        "crop": test_set.border,
        "grid": test_set.protocol.grid_name,
        "measured_shift": None if shift is None else shift.round(2).tolist(),
    }


def run(args: argparse.Namespace) -> int:
    use_compilation_cache()
    with contextlib.ExitStack() as copies:
        return _evaluate(args, copies)


def _evaluate(args: argparse.Namespace, copies: contextlib.ExitStack) -> int:
    import jax
    from tqdm import tqdm

    from udke_jax.evaluation import report
    from udke_jax.io import storage

    if args.output:
        args.output = storage.parse(args.output)
        refuse_existing(args.output / "results.json", args.overwrite)
    scorer = _scorer(args)
    own_scale = scorer.model.config.scale if scorer.model else 2
    sets, rows = _test_sets(args, own_scale if args.scale is None else args.scale, copies), []
    for test_set in sets:
        if scorer.model:
            scorer.model.at_scale(test_set.scale)
    scorer.results = _other_methods(args, sets)
    conventions = {test_set.name: _conventions(args, test_set) for test_set in sets}
    for index, test_set in enumerate(sets):
        show = partial(_draw, args, test_set, index) if args.output else None
        for scored in tqdm(scorer.score_set(test_set, show), total=len(test_set.cases), leave=False, mininterval=1):
            rows += scored
            if "error" in scored[0]:
                say(f"error: {test_set.name}: {scored[0]['image']}: {scored[0]['error']}")
    summary = report.summarise(rows, ("set", "scale", "noise", *["kernel"] * (args.by_kernel or args.each_kernel)))
    summary = [row | {key: conventions[row["set"]][key] for key in report.CONVENTIONS} for row in summary]
    print(f"protocol: {', '.join(dict.fromkeys(s.protocol.name for s in sets))}; PSNR in dB\n{report.table(summary)}")
    if args.output:
        settings = {
            "udke_jax": __version__,
            "device": f"{jax.default_backend()}: {jax.devices()[0].device_kind}",
            "model": dataclasses.asdict(scorer.model.config) if scorer.model else None,
            "options": {key: _plain(value) for key, value in vars(args).items() if key not in ("run", "overrides")},
            "protocols": {test_set.name: dataclasses.asdict(test_set.protocol) for test_set in sets},
            "sets": conventions,
        }
        report.write(args.output, settings, rows, summary)
    if failed := sum("error" in row for row in rows):
        say(f"{failed} of {sum(len(test_set.cases) for test_set in sets)} cases failed and are not in the means")
    return int(failed > 0)


def _plain(value: Any) -> Any:
    from udke_jax.io import storage

    if isinstance(value, list):
        return [_plain(item) for item in value]
    return str(storage.parse(value)) if isinstance(value, storage.Location) else value


def _draw(args: argparse.Namespace, test_set: TestSet, index: int, case: Case, *pictures: Any) -> None:
    from udke_jax.evaluation.figures import case_figure
    from udke_jax.io.atomic import write_bytes

    for number, shown in enumerate(test_set.cases[: args.figures]):
        if shown is case:
            path = args.output / "figures" / f"set{index + 1}_case{number + 1}.png"
            write_bytes(path, case_figure(test_set.scale, case, *pictures))


def run_degrade(args: argparse.Namespace) -> int:
    with contextlib.ExitStack() as copies:
        return _degrade(args, copies)


def _degrade(args: argparse.Namespace, copies: contextlib.ExitStack) -> int:
    from tqdm import tqdm

    from udke_jax.evaluation import pairs

    if any(
        f.resolve() in (args.output.resolve(), *args.output.resolve().parents)
        or args.output.resolve() in f.resolve().parents
        for f in filter(None, [*args.data, args.lr, args.hr])
    ):
        raise ValueError(f"{args.output} overlaps the input; choose a folder of its own")
    test_set, *others = _test_sets(args, 2 if args.scale is None else args.scale, copies)
    if others or len(args.noise or ()) > 1:
        raise ValueError("an output folder holds one set at one noise level; run the command once for each")
    for name in ("manifest.json", "lr", "hr"):
        refuse_existing(args.output / name, args.overwrite)
    failures = pairs.write_set(args.output, test_set, tqdm(test_set.cases, leave=False, mininterval=1))
    for failure in failures:
        say(f"error: {failure}")
    print(f"wrote {len(test_set.cases) - len(failures)} pairs to {args.output}; {len(failures)} failed")
    return int(bool(failures))
