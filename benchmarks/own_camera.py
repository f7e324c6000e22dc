"""Photos from one camera, their pool, fine-tuning, and the scores: python benchmarks/own_camera.py DATA

DATA holds train (photos) and BSD100. The camera is simulated, with a blur unlike any that the model was trained on.
Its photos' true kernels are used only for scoring. This rewrites a table in docs/results.md.
"""

import argparse
from pathlib import Path

import numpy as np
from scores import evaluate, publish, udke
from tabulate import tabulate

PHOTOS, STEPS, NOISE = 48, 300, 2.55


def astigmatic(rng: np.random.Generator) -> np.ndarray:
    """A thin diagonal streak that is brighter at one end, as a decentred lens gives."""
    angle, length, width = np.radians(rng.normal(35, 5)), rng.uniform(3.6, 4.6), rng.uniform(0.55, 0.7)
    steps = np.linspace(-length, length, 33)
    light = np.exp(steps / 5)
    steps -= np.average(steps, weights=light)
    rows, columns = np.indices((11, 11))[..., None] - 5
    distance2 = (rows + steps * np.sin(angle)) ** 2 + (columns - steps * np.cos(angle)) ** 2
    kernel = (light * np.exp(-distance2 / (2 * width**2))).sum(-1)
    return kernel / kernel.sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--work", type=Path, default=Path("runs/own_camera"))
    args = parser.parse_args()
    work, photos, rng = args.work, args.data / "train", np.random.default_rng(0)
    work.mkdir(parents=True, exist_ok=True)
    for name in ("camera", "test"):
        np.save(work / f"{name}.npy", [astigmatic(rng) for _ in range(PHOTOS)])

    if not (work / "shots").exists():
        every = max(len(list(photos.iterdir())) // PHOTOS, 1)
        shots = ("--data", photos, "--every", every, "--kernels", work / "camera.npy", "--noise", NOISE)
        udke("degrade", *shots, "-o", work / "shots")
    models: dict[str, str | Path] = {"Shipped": "compact_x2"}
    for source, folder in (("photos", "shots/lr"), ("pairs", "shots")):
        if not (pool := work / f"{source}.npz").exists():
            udke("kernels", work / folder, "-o", pool)
        settings = {"data.folders": photos, "camera.pools": pool, "train.steps": STEPS}
        flags = (f"--config.{name}={value}" for name, value in settings.items())
        udke("train", "--config", "finetune:compact_x2", "--workdir", work / source, *flags)
        models[f"Fine-tuned on a pool from {source}"] = work / source

    test = ("--data", args.data / "BSD100", "--every", 4, "--noise", NOISE, "--kernels")
    rows = []
    for label, model in models.items():
        own = evaluate(work, model, *test, work / "test.npy", "--baselines", "bicubic", "true-kernel")
        bicubic, blind, known = (own["BSD100", NOISE, method] for method in ("bicubic", "model", "true-kernel"))
        rows.append([label, bicubic["psnr_rgb"], blind["psnr_rgb"], known["psnr_rgb"], blind["kernel_psnr"]])
    headers = ["Model", "Bicubic", "Ours", "Given the true kernel", "Kernel"]
    publish({"own_camera": tabulate(rows, headers, "github", floatfmt=".2f")})


if __name__ == "__main__":
    main()
