"""Rewrite the photo benchmark's tables in docs/results.md: python benchmarks/photos.py PHOTOS

PHOTOS holds a folder for each set, named as in realsr_x4, with lr/ and hr/ in it.
"""

import argparse
import io
from collections import defaultdict
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage
from scores import publish
from tabulate import tabulate

import udke_jax as udke
from udke_jax.evaluation.metrics import luma, psnr

QUALITIES = (75, 85, 92, 95, 98, 100)
SIDE = 112  # Of the pictures that steadiness is measured on.


def score(result: np.ndarray, truth: Image.Image, border: int = 8) -> float:
    inner = np.s_[border:-border, border:-border]
    return psnr(luma(result)[inner], luma(np.asarray(truth) / 255)[inner])


def enlarged(low: Image.Image, scale: int, precision: str = "auto", kernel: str | None = None) -> np.ndarray:
    return udke.upscale(np.asarray(low), scale, kernel=kernel, precision=precision).image


def row_of(folder: Path, kernel: str | None = None) -> list[object]:
    gains = []
    for path in sorted((folder / "hr").iterdir()):
        truth, low = (Image.open(folder / side / path.name).convert("RGB") for side in ("hr", "lr"))
        bicubic = score(np.asarray(low.resize(truth.size, Image.Resampling.BICUBIC)) / 255, truth)
        results = (enlarged(low, truth.width // low.width, precision, kernel) for precision in ("auto", "float32"))
        gains.append([score(result, truth) - bicubic for result in results])
    default, exact = np.transpose(gains)
    label = f"`{folder.name}`" + f" with `--kernel {kernel}`" * bool(kernel)
    return [label, default.mean(), default.min(), f"{(default < 0).sum()} of {len(gains)}", exact.mean()]


def versions(low: Image.Image) -> dict[str, Image.Image]:
    found = {"Plain": low}
    for quality in QUALITIES:
        low.save(file := io.BytesIO(), "JPEG", quality=quality)
        found[f"JPEG {quality}"] = Image.open(file)

    def pen(name: str) -> ImageDraw.ImageDraw:
        return ImageDraw.Draw(found.setdefault(name, low.copy()), "RGBA")

    pen("Stamp").text((4, 3), "12:45", "white")
    pen("Watermark").text((4, SIDE - 18), "SAMPLE", (255, 255, 255, 170), font_size=14)
    pen("Frame").rectangle((0, 0, SIDE - 1, SIDE - 1), outline="white", width=3)
    pen("Bars").rectangle((-10, 0, SIDE + 9, SIDE - 1), outline="black", width=10)
    return found


def steadiness(folder: Path) -> dict[str, list[float]]:
    scores = defaultdict(list)
    for path in sorted(folder.iterdir())[:8]:
        scene = Image.open(path).convert("RGB")
        x, y = scene.width // 2, scene.height // 2
        truth = scene.crop((x - SIDE, y - SIDE, x + SIDE, y + SIDE))
        blocks = ndimage.gaussian_filter(np.asarray(truth, float), 1.2, axes=(0, 1)).reshape(SIDE, 2, SIDE, 2, 3)
        for name, low in versions(Image.fromarray(np.uint8(np.rint(blocks.mean((1, 3)))))).items():
            scores[name].append(score(enlarged(low, 2), truth, 44))
    return {name: [np.mean(values)] for name, values in scores.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path)
    photos = parser.parse_args().photos
    rows = [row_of(folder) for folder in sorted(photos.iterdir())]
    rows += [row_of(folder, "bicubic") for folder in sorted(photos.glob("shrunk_*"))]
    headers = ["Set", "Gain", "Worst picture", "Below bicubic", "Gain in float32"]
    steady = tabulate(steadiness(photos / "shrunk_x2/hr"), "keys", "github", floatfmt=".2f")
    publish({"photos": tabulate(rows, headers, "github", floatfmt="+.2f"), "steadiness": steady})


if __name__ == "__main__":
    main()
