"""Rewrite the compact models' tables in docs/results.md: python benchmarks/results.py DATA

DATA holds Set5, BSD100, Urban100 and kernels/camera_x2, _x3 and _x4. Every figure comes
from `udke evaluate`. Its output is kept in --work, and reused while the weights and the flags stay the same.
"""

import argparse
import os
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from scores import Summary, evaluate, publish
from tabulate import tabulate

SCALES, NOISES, SETS = (2, 3, 4), (0, 2.55, 7.65), ("Set5", "BSD100", "Urban100")


def evaluate_compact(work: Path, scale: int, *flags: object) -> Summary:
    return evaluate(work, f"compact_x{scale}", *flags)


def submit_all(data: Path, submit: Any) -> dict[tuple[Any, ...], Future[Summary]]:
    runs, quarter = {}, ("--data", data / "BSD100", "--every", 4)
    only_bicubic = "--baselines", "bicubic"
    for scale in SCALES:
        kernels = ("--kernels", data / "kernels" / f"camera_x{scale}")
        camera = (*kernels, "--noise", *NOISES)
        runs["camera", scale] = submit(scale, *quarter, *camera, "--per-stage", *only_bicubic, "first-kernel")
        runs["flips", scale] = submit(scale, *quarter, *camera, "--passes", 4, "--baselines")
        runs["estimated", scale] = submit(scale, *quarter, *camera, "--estimate-noise", "--baselines")
        whole = ("--data", *(data / name for name in SETS))
        runs["sets", scale] = submit(scale, *whole, *kernels, "--noise", 2.55)
    for quality in (None, 90, 70):
        jpeg = ("--jpeg", quality) if quality else ()
        runs["jpeg", quality] = submit(2, *quarter, "--protocol", "bicubic", *jpeg, "--estimate-noise", *only_bicubic)
    for name in ("fkp", "fkp-isotropic", "gaussian8"):
        runs["protocol", name] = submit(2, "--data", data / "Set5", "--protocol", name, *only_bicubic)
    return runs


def tables(runs: dict[tuple[Any, ...], Summary]) -> dict[str, str]:
    table = partial(tabulate, tablefmt="github", floatfmt=".2f", disable_numparse=[1])
    camera, stages, sets = [], [], []
    for scale in SCALES:
        for noise in NOISES:
            head = [f"x{scale}", str(noise)]
            bicubic, ours = (runs["camera", scale]["BSD100", noise, method] for method in ("bicubic", "model"))
            flips, estimated = (runs[name, scale]["BSD100", noise, "model"] for name in ("flips", "estimated"))
            scores = [bicubic["psnr_rgb"], ours["psnr_rgb"], ours["kernel_psnr"]]
            camera.append([*head, *scores, flips["psnr_rgb"], estimated["psnr_rgb"]])
            parts = [runs["camera", scale]["BSD100", noise, method] for method in ("first-kernel", "stage 1")]
            stages.append([*head, *(part[key] - ours[key] for key in ("kernel_psnr", "psnr_rgb") for part in parts)])
        for name in SETS:
            found = [runs["sets", scale][name, 2.55, m] for m in ("bicubic", "mean-kernel", "model", "true-kernel")]
            images = [f"{row['psnr_rgb']:.2f} / {row['ssim_rgb']:.4f}" for row in found]
            sets.append([f"x{scale} {name}", *images, found[1]["kernel_psnr"], found[2]["kernel_psnr"]])

    def gain(summary: Summary, key: str = "psnr_rgb") -> list[float]:
        bicubic, ours = (row[key] for row in summary.values())
        return [bicubic, ours, ours - bicubic]

    harm = [["BSD100, bicubic shrink" + f", JPEG {q}" * bool(q), *gain(runs["jpeg", q])] for q in (None, 90, 70)]
    others = [[key[1], "0", *gain(summary, "psnr_y")] for key, summary in runs.items() if key[0] == "protocol"]
    methods = ["Bicubic", "Mean kernel", "Ours", "True kernel"]
    return {
        "camera": table(camera, ["Scale", "Noise", "Bicubic", "Ours", "Kernel", "4 passes", "Noise estimated"]),
        "stages": table(
            stages,
            ["Scale", "Noise", "Kernel: K0", "Kernel: stage 1", "Image: K0 frozen", "Image: stage 1"],
            floatfmt="+.2f",
        ),
        "sets": table(sets, ["Set", *methods, "Kernel: mean", "Kernel: ours"]),
        "harm": table(harm, ["Input", "Bicubic", "Ours", "Gain"], disable_numparse=False),
        "protocols": table(others, ["Protocol", "Noise", "Bicubic", "Ours", "Gain"]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--work", type=Path, default=Path("runs/results"))
    parser.add_argument("--jobs", type=int, default=min(os.cpu_count() or 1, 4))
    args = parser.parse_args()
    with ThreadPoolExecutor(args.jobs) as pool:
        runs = submit_all(args.data, partial(pool.submit, evaluate_compact, args.work))
    publish(tables({key: run.result() for key, run in runs.items()}))


if __name__ == "__main__":
    main()
