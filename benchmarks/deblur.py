"""Rewrite the table in docs/deblurring.md and the README's picture: python benchmarks/deblur.py DATA

DATA holds Set5, BSD100, patterns, and blur/shake, blur/everyday and blur/lens with blurred/ and sharp/ in each. The
first two of those have kernels/ too.
"""

import argparse
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scores
from PIL import Image
from scipy import ndimage
from skimage import data
from tabulate import tabulate

import udke_jax as udke
from udke_jax.evaluation.cases import wide_pool
from udke_jax.evaluation.metrics import best_shifted, full_luma, psnr
from udke_jax.evaluation.protocols import LEVIN_BORDER
from udke_jax.reporting.figures import kernel_picture

Restore = Callable[[Path], np.ndarray]


def read(path: Path) -> np.ndarray:
    return np.asarray(Image.open(path))


def blind(path: Path) -> np.ndarray:
    return udke.deblur(read(path)).image


def known(path: Path) -> np.ndarray:
    return udke.deblur(read(path), kernel=np.load(path.parents[1] / "kernels" / f"{path.stem}.npy")).image


def halved(path: Path) -> np.ndarray:
    picture = Image.open(path)
    return udke.upscale(np.asarray(picture.reduce(2)), kernel_size=31).image[: picture.height, : picture.width]


def score(image: np.ndarray, truth: np.ndarray, registered: bool) -> float:
    image, truth, inner = np.atleast_3d(image), np.atleast_3d(truth), np.s_[LEVIN_BORDER:-LEVIN_BORDER]
    moved = image if registered else best_shifted(image, truth, LEVIN_BORDER)
    return psnr(full_luma(moved)[inner, inner], full_luma(truth)[inner, inner])


def row(name: str, blurred: Path, sharp: Path, restore: Restore, registered: bool = False) -> list[object]:
    before, after = np.transpose(
        [
            [score(image, read(sharp / path.name) / 255, registered) for image in (read(path) / 255, restore(path))]
            for path in sorted(blurred.iterdir())
        ]
    )
    return [name, len(before), before.mean(), after.mean(), (after - before).min().round(2) + 0]


def table(folder: Path, work: Path) -> str:
    scores.udke(
        "degrade", "--data", folder / "BSD100", "--every", 4, "--protocol", "levin", "--noise", 2.55, "-o", work
    )
    names = ("shake", "everyday", "lens")
    shake, everyday, lens = ([folder / "blur" / name / side for side in ("blurred", "sharp")] for name in names)
    rows = [
        row("Levin's real shake", *shake, blind),
        row("The same, given the kernel", *shake, known),
        row("The same, halved and enlarged with `--kernel-size 31`", *shake, halved),
        row("Photos, pages, night scenes and codes, blurred in light", *everyday, blind),
        row("The same, given the kernel", *everyday, known),
        row("BSD100 in colour, simulated shake, 1% noise", work / "lr", work / "hr", blind),
        row("The same, given the kernel", work / "lr", work / "hr", known),
        row("RealSR's soft DSLR pictures, without a shift", *lens, blind, registered=True),
    ]
    sharp = sorted([*(folder / "Set5").iterdir(), *(folder / "patterns").iterdir()])
    kept = sum(np.allclose(blind(path), read(path) / 255, atol=1e-6) for path in sharp)
    scored = tabulate(rows, ["Set", "Pictures", "Input", "Ours", "Least gain"], "github", floatfmt=".2f")
    return f"{scored}\n\nOf {len(sharp)} sharp pictures, which are Set5 and five patterns, {kept} come back unchanged."


def before_and_after() -> Image.Image:
    kernel = min(wide_pool(23, seed=3, count=20).values(), key=lambda kernel: (kernel**2).sum())  # The longest.
    blurred = ndimage.correlate(data.coffee() / 255, kernel[..., None], mode="reflect")
    blurred = (blurred + np.random.default_rng(0).normal(0, 1 / 255, blurred.shape)).clip(0, 1)
    result = udke.deblur(blurred)
    both = np.hstack([blurred, np.ones((len(blurred), 6, 3)), result.image])
    inset = kernel_picture(result.kernel).repeat(3, 0).repeat(3, 1)
    both[-len(inset) :, -len(inset) :] = inset
    return Image.fromarray(np.uint8(np.rint(255 * both)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    folder = parser.parse_args().data
    warnings.simplefilter("ignore")  # A fallback is scored like any other result.
    before_and_after().save(scores.DOCS / "deblur.jpg", quality=88)
    with tempfile.TemporaryDirectory() as work:
        scores.publish({"deblur": table(folder, Path(work) / "set")})


if __name__ == "__main__":
    main()
