"""Rewrite the paper model's tables in docs/results.md: python benchmarks/paper_model.py DATA [EXPERIMENT...]

DATA holds train (photos), BSD100 and kernels/camera_x2. Runs are kept in --work, and finished ones are reused.
"""

import argparse
import json
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

from scores import evaluate, publish
from tabulate import tabulate

from udke_jax.cli.train import load_config
from udke_jax.training.loop import train

NOISES, RATES = (0, 2.55, 7.65), (1e-4, 5e-4, 1e-3)
NARROW = {"model.widths": (8, 16), "model.units": 1}
table = partial(tabulate, tablefmt="github", floatfmt=".2f", disable_numparse=[0])


def run(data: Path, folder: Path, name: str, changes: dict[str, Any]) -> list[dict[str, Any]]:
    """Train a shipped config with these changes, and return the rows of its metrics."""
    config = load_config(name)
    shared = {"data.tfds": "", "data.folders": str(data / "train"), "data.cache": str(folder.parent / "cache")}
    config.update_from_flattened_dict({**shared, "data.validation": 2, **changes})
    train(config, folder)
    return [json.loads(line) for line in (folder / "metrics.jsonl").read_text().splitlines()]


def paper_protocol(data: Path) -> tuple[object, ...]:
    return "--protocol", "paper", "--data", data / "BSD100", "--every", 4, "--kernels", data / "kernels/camera_x2"


def shipped(data: Path, work: Path) -> dict[str, str]:
    found = evaluate(work, "paper_small_x2", *paper_protocol(data), "--per-stage", "--noise", *NOISES)
    names = {"bicubic": "Bicubic", "mean-kernel": "Given the mean kernel"}
    names |= {f"stage {t}": f"Stage {t}" for t in range(1, 5)} | {"true-kernel": "Given the true kernel"}
    columns = {"psnr_rgb": "Image", "kernel_psnr": "Kernel"}
    rows = [
        [label, *(found["BSD100", noise, method].get(key) for key in columns for noise in NOISES)]
        for method, label in names.items()
    ]
    return {"paper_small": table(rows, ["", *(f"{kind}, noise {n}" for kind in columns.values() for n in NOISES)])}


def ablations(data: Path, work: Path) -> dict[str, str]:
    short = {"train.steps": 500, "train.batch": 8, "train.early_weight": 1.0}
    short |= {f"pretrain.{name}.steps": 0 for name in load_config("paper_small_x2").pretrain}
    short |= {"train.patch": 48, "train.learning_rate": 4e-3, "train.cooldown": 0.6}
    rows = []
    for stages, gamma in ((1, 10), (2, 10), (4, 10), (6, 10), (4, 0), (4, 1), (4, 100)):
        folder = work / f"stages_{stages}_gamma_{gamma}"
        run(data, folder, "paper_small_x2", NARROW | short | {"model.stages": stages, "train.gamma": float(gamma)})
        found = evaluate(work, folder, *paper_protocol(data), "--noise", 2.55, "--baselines")["BSD100", 2.55, "model"]
        rows.append([str(stages), gamma, found["psnr_rgb"], found["kernel_psnr"]])
    return {"ablations": table(rows, ["Stages", "Gamma", "Image", "Kernel"])}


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
    experiments = {function.__name__: function for function in (shipped, ablations, seeds, full_size)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("experiments", nargs="*", help=f"any of {', '.join(experiments)}; all by default")
    parser.add_argument("--work", type=Path, default=Path("runs/paper_model"))
    args = parser.parse_args()
    if unknown := set(args.experiments) - set(experiments):
        parser.error(f"no experiment named {', '.join(sorted(unknown))}")
    for name in args.experiments or experiments:
        publish(experiments[name](args.data, args.work))


if __name__ == "__main__":
    main()
