"""Rewrite Lai's table in docs/deblurring.md: python benchmarks/lai.py FOLDER

FOLDER holds the uniform set of Lai et al. (2016) under its own names, in blurred/ and sharp/.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import scores
from PIL import Image
from scipy import ndimage, signal
from tabulate import tabulate

import udke_jax as udke
from udke_jax.evaluation.metrics import luma, psnr
from udke_jax.evaluation.protocols import LEVIN_BORDER

GROUPS = ("manmade", "natural", "people", "saturated", "text")
# As the paper of Deblur-INR (Zhang et al. 2024) prints them: each group, and the mean.
QUOTED = {
    "Restormer, retrained on uniform blur": (17.87, 21.07, 23.15, 15.59, 16.67, 18.89),
    "Kaufman and Fattal": (18.94, 22.05, 27.05, 15.18, 17.85, 20.22),
    "SelfDeblur": (20.35, 22.05, 25.94, 16.35, 20.16, 20.97),
    "Deblur-INR": (23.24, 26.27, 31.53, 17.76, 27.01, 25.16),
}


def read(path: Path) -> np.ndarray:
    return np.asarray(Image.open(path).convert("RGB"))


def score(image: np.ndarray, truth: np.ndarray) -> float:
    """PSNR in MATLAB's Y, at the best shift within the border: first in whole pixels, and then in quarters."""
    moving = np.float64(luma(image))
    wanted = np.float64(luma(truth)[LEVIN_BORDER:-LEVIN_BORDER, LEVIN_BORDER:-LEVIN_BORDER])
    energies = signal.fftconvolve(moving**2, np.ones(wanted.shape), "valid")
    products = signal.fftconvolve(moving, wanted[::-1, ::-1], "valid")
    corner = np.unravel_index(np.argmin(energies - 2 * products), products.shape)
    found = []
    for quarters in np.ndindex(7, 7):
        shift = (3 - np.array(quarters)) / 4 - corner
        moved = ndimage.shift(moving, shift, order=1, mode="nearest")
        found.append(psnr(moved[: len(wanted), : wanted.shape[1]], wanted))
    return max(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore")  # A picture that is left unchanged is scored like any other.
    by_group = {group: [] for group in GROUPS}
    for path in sorted(folder.glob("blurred/*.png")):
        blurred = read(path)
        truth = read(folder / "sharp" / f"{path.stem.split('_kernel')[0]}.png") / 255
        before = score(blurred / 255, truth)
        after = score(udke.deblur(blurred).image, truth)
        print(f"{path.stem}: {before:.2f} to {after:.2f}", flush=True)
        by_group[path.stem.split("_")[0]].append((before, after))
    every = np.concatenate(list(by_group.values()))
    inputs, ours = np.transpose([np.mean(pairs, 0) for pairs in (*by_group.values(), every)])
    rows = [["The input", *inputs], *([f"{name} (quoted)", *row] for name, row in QUOTED.items()), ["Ours", *ours]]
    table = tabulate(rows, ["", *map(str.capitalize, GROUPS), "Mean"], "github", floatfmt=".2f")
    gains = np.diff(every)
    remark = (
        f"Our least gain is {gains.min():.2f} dB, and {(gains < 1).sum()} of {len(gains)} pictures gain under 1 dB."
    )
    scores.publish({"lai": f"{table}\n\n{remark}"})


if __name__ == "__main__":
    main()
