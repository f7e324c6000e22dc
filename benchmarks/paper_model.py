"""Rewrite the paper model's tables in docs/paper.md: python benchmarks/paper_model.py DATA [EXPERIMENT...]

DATA holds the photos in train*, Set5, BSD100, Urban100 and kernels/camera_x2, _x3 and _x4. Runs are kept in --work, and
finished ones are reused. An ablation's name as EXPERIMENT trains that row alone, so that rows can run side by side.
"""

import argparse
import json
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

from PIL import Image
from scores import DOCS, evaluate, publish, udke
from skimage.data import astronaut
from tabulate import tabulate

from udke_jax import load_config, train

SCALES, RATES = (2, 3, 4), (1e-4, 5e-4, 1e-3)
GAUSSIAN = {f"camera.families.{name}": 0.0 for name in ("mixture", "defocus", "shake")}
# Each row's changes to configs/ablation.py: those that its one-stage start shares, and then its own.
ABLATIONS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    **{f"stages_{stages}": ({}, {"model.stages": stages}) for stages in (1, 2, 4, 6)},
    **{f"gamma_{gamma}": ({}, {"train.gamma": float(gamma)}) for gamma in (0, 1, 100)},
    "second_seed": ({"seed": 1}, {}),
    "gaussian": (GAUSSIAN, {}),
    "gaussian_without_solve_k": (GAUSSIAN | {"model.variant": "without_solve_k"}, {}),
}
SCORES = ("psnr_rgb", "kernel_psnr")
NARROW = {"model.widths": (8, 16), "model.units": 1}
table = partial(tabulate, tablefmt="github", floatfmt=".2f", disable_numparse=[0])


def run(data: Path, folder: Path, name: str, changes: dict[str, Any]) -> list[dict[str, Any]]:
    """Train a shipped config with these changes, and return the rows of its metrics."""
    config, photos = load_config(name), ",".join(sorted(str(path) for path in data.glob("train*") if path.is_dir()))
    shared = {"data.tfds": "", "data.folders": photos, "data.cache": str(folder.parent / "cache")}
    config.update_from_flattened_dict({**shared, "data.validation": 2, **changes})
    train(config, folder)
    return [json.loads(line) for line in (folder / "metrics.jsonl").read_text().splitlines()]


def paper_protocol(data: Path, scale: int = 2) -> tuple[object, ...]:
    kernels = data / f"kernels/camera_x{scale}"
    return "--protocol", "paper", "--data", data / "BSD100", "--every", 4, "--kernels", kernels, "--noise", 2.55


def tables(data: Path, work: Path) -> dict[str, str]:
    models, pools = [f"paper_small_x{s}" for s in SCALES], [data / f"kernels/camera_x{s}" for s in SCALES]
    sets = [data / name for name in ("Set5", "BSD100", "Urban100")]
    udke("tables", "--models", *models, "--data", *sets, "--kernels", *pools, "-o", work / "tables")
    return {"tables": (work / "tables/tables.md").read_text()}


def stage_figure(folder: Path) -> Image.Image:
    """On a photo and a kernel that we may redistribute, unlike the test sets'."""
    (photos := folder / "photos").mkdir(parents=True, exist_ok=True)
    Image.fromarray(astronaut()).save(photos / "portrait.png")
    flags = "--protocol", "paper", "--noise", 2.55, "--per-stage", "--baselines", "bicubic", "--overwrite"
    udke("evaluate", "--model", "paper_small_x2", "--data", photos, *flags, "-o", folder / "scores")
    (figure,) = (folder / "scores/figures").rglob("*.png")
    return Image.open(figure).convert("RGB")


def stages(data: Path, work: Path) -> dict[str, str]:
    stage_figure(work / "figure").save(DOCS / "stages.jpg", quality=88)
    found = [evaluate(work, f"paper_small_x{s}", *paper_protocol(data, s), "--per-stage") for s in SCALES]
    names = {"bicubic": "Bicubic", "mean-kernel": "Given the mean kernel"}
    names |= {f"stage {t}": f"Stage {t}" for t in range(1, 5)} | {"true-kernel": "Given the true kernel"}
    columns = {"psnr_rgb": "Image", "kernel_psnr": "Kernel"}
    rows = [
        [label, *(summary["BSD100", 2.55, method].get(key) for key in columns for summary in found)]
        for method, label in names.items()
    ]
    return {"paper_small": table(rows, ["", *(f"{kind}, x{s}" for kind in columns.values() for s in SCALES)])}


def ablation(data: Path, work: Path, name: str) -> list[object]:
    """One row. It is scored on the real kernels, and then on Gaussian ones."""
    shared, own = ABLATIONS[name]
    start, model = work / f"start_{name if shared else 'shared'}", work / name / "latest.safetensors"
    steps = run(data, start, "ablation", shared | {"model.stages": 1, "train.steps": 1})[-1]["step"]
    run(data, model.parent, "ablation", shared | own | {"init": str(start / model.name), "init_step": steps - 1})
    gaussians = "--protocol", "fkp", "--data", data / "BSD100", "--every", 4, "--noise", 2.55
    found = (evaluate(work, model, *flags, "--baselines") for flags in (paper_protocol(data), gaussians))
    return [f"`{name}`", *(row[key] for summary in found for row in summary.values() for key in SCORES)]


def ablations(data: Path, work: Path) -> dict[str, str]:
    headers = ["Row", "Image", "Kernel", "Image, Gaussians", "Kernel, Gaussians"]
    return {"ablations": table([ablation(data, work, name) for name in ABLATIONS], headers)}


def seeds(data: Path, work: Path) -> dict[str, str]:
    short = {"pretrain.one_stage.steps": 0, "model.stages": 1, "train.steps": 400, "train.batch": 8, "train.patch": 64}
    rows = []
    for rate in RATES:
        gains, dead = [], 0
        for seed in range(8):
            changes = NARROW | short | {"seed": seed, "train.learning_rate": rate, "log_every": 50}
            logged = [r for r in run(data, work / f"rate_{rate:g}_seed_{seed}", "paper_x2", changes) if "loss" in r]
            gains.append(logged[-1]["kernel_psnr"] - logged[-1]["first_kernel_psnr"])
            dead += any(row["dead_kernels"] for row in logged)
        rows.append([f"{rate:g}", dead, min(gains), fmean(gains), max(gains)])
    return {"seeds": table(rows, ["Rate", "Seeds with any dead kernel", "Least gain", "Mean gain", "Most gain"])}


def full_size(data: Path, work: Path) -> dict[str, str]:
    changes = {"pretrain.one_stage.steps": 400, "model.stages": 2, "train.steps": 100, "save_every": 200}
    changes |= {"train.batch": 4, "train.patch": 32, "data.validation": 4}
    rows = [
        [str(r["step"]), r["val_psnr"] - r["val_psnr_bicubic"], r["val_kernel_psnr"] - r["val_kernel_psnr_mean_kernel"]]
        for r in run(data, work / "full_size", "paper_x2", changes)
        if "val_psnr" in r
    ]
    return {"full_size": table(rows, ["Step", "Image over bicubic", "Kernel over the mean kernel"], floatfmt="+.2f")}


def main() -> None:
    experiments = {function.__name__: function for function in (tables, stages, ablations, seeds, full_size)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("experiments", nargs="*", help=f"any of {', '.join(experiments)}; all by default")
    parser.add_argument("--work", type=Path, default=Path("runs/paper_model"))
    args = parser.parse_args()
    if unknown := set(args.experiments) - {*experiments, *ABLATIONS}:
        parser.error(f"no experiment named {', '.join(sorted(unknown))}")
    for name in args.experiments or experiments:
        if name in ABLATIONS:
            print(*ablation(args.data, args.work, name))
        else:
            publish(experiments[name](args.data, args.work))


if __name__ == "__main__":
    main()
