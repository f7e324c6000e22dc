"""`merge` and blur that varies, on pictures of our own making: python benchmarks/bursts.py PHOTOS [SECTION ...]

Their settings were chosen on these, from the training photos.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage, signal
from shaken_set import shake
from tabulate import tabulate

import udke_jax as udke
from udke_jax.degradation import tone
from udke_jax.evaluation.metrics import best_shifted
from udke_jax.evaluation.protocols import gaussian

MARGIN = 32
Rows = Iterator[list[object]]


def scenes(folder: Path, count: int) -> Iterator[tuple[np.random.Generator, np.ndarray]]:
    files = sorted(path for path in folder.iterdir() if min(Image.open(path).size) >= 448)
    for index in range(count):
        rng = np.random.default_rng([5, index])
        yield rng, np.asarray(Image.open(rng.choice(files)).convert("RGB"))[:448, :448] / 255


def taken(rng: np.random.Generator, light: np.ndarray, gamma: float, noise: float = 1.5) -> np.ndarray:
    levels = 255 * tone.to_levels(light, gamma) + rng.normal(0, noise, light.shape)
    return np.uint8(levels.clip(0, 255).round())


def inner(picture: np.ndarray, margin: int = MARGIN) -> np.ndarray:
    return picture[margin:-margin, margin:-margin]


def psnr(image: np.ndarray, truth: np.ndarray, shifted: bool = True) -> float:
    image = best_shifted(image, truth, 15) if shifted else image
    return float(-10 * np.log10(np.mean(inner(image - truth, 15).mean(-1) ** 2)))


def burst(rng: np.random.Generator, scene: np.ndarray, count: int, gamma: float, moves: bool) -> list[np.ndarray]:
    """Shaken frames. If the camera `moves`, all but the first are shifted, turned and exposed differently."""
    frames = []
    for index in range(count):
        light = tone.to_light(scene, gamma)
        if index and moves:
            light = rng.uniform(0.7, 1.3) * ndimage.rotate(light, rng.uniform(-2, 2), reshape=False, mode="mirror")
        light = ndimage.shift(light, (*bool(index) * rng.uniform(-1, 1, 2) * (20 if moves else 3), 0), mode="mirror")
        kernel = shake(rng, rng.uniform(9, 22))
        frames.append(taken(rng, inner(signal.fftconvolve(light, kernel[..., None], "same", (0, 1))), gamma))
    return frames


def shaken(folder: Path, count: int) -> Rows:
    for name, gamma, moves in (
        ("Grey levels, on a steady aim", 1, False),
        ("Light, turned and unevenly exposed", 2.4, True),
    ):
        scores = []
        for rng, scene in scenes(folder, count):
            scene = scene[:320, :320]
            frames = burst(rng, scene, 8, gamma, moves)
            images = [udke.deblur(frames[0]).image, *(udke.merge(frames[:n]).image for n in (2, 4, 8))]
            scores.append([psnr(image, inner(scene)) for image in images])
        yield [name, *np.mean(scores, 0)]


def shifted(rng: np.random.Generator, scene: np.ndarray, count: int) -> list[np.ndarray]:
    """Frames of half the size, under one of the sampler's kind of Gaussians, shifted by up to 3 of their pixels."""
    kernel = gaussian(11, tuple(rng.uniform(0.7, 1.3, 2) ** 2), rng.uniform(0, np.pi))
    spectrum = np.fft.fft2(ndimage.correlate(scene, kernel[..., None]), axes=(0, 1))
    offsets = rng.uniform(-6, 6, (count, 2)) * (np.arange(count) > 0)[:, None] - 0.5
    moved = (np.fft.ifft2(ndimage.fourier_shift(spectrum, (*offset, 0)), axes=(0, 1)).real for offset in offsets)
    return [taken(rng, inner(frame)[::2, ::2], 1, 2) for frame in moved]


def enlarged(folder: Path, count: int) -> Rows:
    scores = []
    for rng, scene in scenes(folder, count):
        frames = shifted(rng, scene, 8)
        images = [udke.upscale(frames[0]).image, *(udke.merge(frames[:n], 2).image for n in (2, 4, 8))]
        scores.append([psnr(image, inner(scene), shifted=False) for image in images])
    yield ["Shifted, at x2", *np.mean(scores, 0)]


def lens(rows: int = 6, columns: int = 8) -> np.ndarray:
    """Sharp in the middle, and smeared along circles toward the corners."""
    down, across = np.meshgrid(np.linspace(-1, 1, rows), np.linspace(-1, 1, columns), indexing="ij")
    cells = zip(np.hypot(down, across).ravel(), np.arctan2(across, down).ravel(), strict=True)
    kernels = [gaussian(21, ((0.7 + 0.3 * r) ** 2, (0.7 + 1.3 * r**2) ** 2), angle) for r, angle in cells]
    return np.reshape(kernels, (rows, columns, 21, 21))


def known_grid(folder: Path, count: int) -> Rows:
    grid = lens()
    for name, run, scale in (("`deblur`", udke.deblur, 1), ("`upscale`", udke.upscale, 2)):
        scores = []
        for rng, scene in scenes(folder, count):
            truth, wide = inner(scene), np.float32(ndimage.shift(scene, ((1 - scale) / 2,) * 2 + (0,), mode="mirror"))
            blur = udke.VaryingBlur(grid, scale, margins=((MARGIN // scale,) * 2,) * 2)
            y = taken(rng, inner(np.asarray(blur(wide)), MARGIN // scale), 1)
            # What one known kernel allows: that of each 2x2 cells over the whole picture, scored where they lie.
            pieced = np.zeros(truth.shape)
            for i, j in np.ndindex(3, 4):
                kernel = grid[2 * i : 2 * i + 2, 2 * j : 2 * j + 2].mean((0, 1))
                alone = taken(rng, inner(np.asarray(udke.degrade(wide, kernel, scale)), MARGIN // scale), 1)
                part = np.s_[128 * i : 128 * i + 128, 96 * j : 96 * j + 96]
                pieced[part] = run(alone, kernel=kernel).image[part]
            images = run(y, kernel=grid.mean((0, 1))).image, run(y, kernel=grid).image, pieced
            scores.append([psnr(image, truth, shifted=False) for image in images])
        yield [name, *np.mean(scores, 0)]


def rolled(rng: np.random.Generator, scene: np.ndarray, degrees: float, gamma: float = 2.4) -> np.ndarray:
    """The camera shakes by 10 to 20 pixels, and turns by so much about its axis meanwhile."""
    path = ndimage.gaussian_filter1d(rng.normal(size=(3, 150)), rng.uniform(5, 14))[:, 50:100].cumsum(1)
    path -= path.mean(1, keepdims=True)
    path[:2] *= rng.uniform(10, 20) / np.ptp(path[:2], axis=1).max()
    path[2] *= np.radians(degrees) / np.ptp(path[2])
    rows, columns = np.indices(inner(scene).shape[:2]) + MARGIN - (len(scene) - 1) / 2
    light = 0
    for down, across, angle in path.T:
        places = np.array([rows + down - angle * columns, columns + across + angle * rows]) + (len(scene) - 1) / 2
        light += np.dstack([ndimage.map_coordinates(v, places, order=1) for v in tone.to_light(scene, gamma).T.mT])
    return taken(rng, light / path.shape[1], gamma)


def roll(folder: Path, count: int) -> Rows:
    for degrees in (0, 0.5, 1, 2):
        gains, grids = [], 0
        for rng, scene in scenes(folder, count):
            y = rolled(rng, scene, degrees)
            result = udke.deblur(y)
            gains.append(psnr(result.image, inner(scene)) - psnr(y / 255, inner(scene)))
            grids += result.kernel.ndim == 4
        yield [degrees, np.mean(gains), min(gains), f"{grids} of {count}"]


FRAMES = ["Frames", "1", "2", "4", "8"]
SECTIONS = {
    "shaken": (shaken, FRAMES),
    "enlarged": (enlarged, FRAMES),
    "known_grid": (known_grid, ["", "Mean kernel", "Grid", "One known kernel"]),
    "roll": (roll, ["Degrees", "Gain", "Least", "Got a grid"]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path)
    parser.add_argument("sections", nargs="*", choices=[[], *SECTIONS])
    parser.add_argument("--count", type=int, default=4)
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for name in args.sections or SECTIONS:
        section, headers = SECTIONS[name]
        print(tabulate(list(section(args.photos, args.count)), headers, "github", floatfmt=".2f"), flush=True)


if __name__ == "__main__":
    main()
