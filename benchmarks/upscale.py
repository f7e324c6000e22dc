"""`udke upscale` as a user meets it, from JPEG to JPEG: python benchmarks/upscale.py [--against CHECKOUT]"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image
from skimage import data
from tabulate import tabulate

import udke_jax as udke

HERE = Path(__file__).resolve().parent.parent
LARGE = (3000, 4000)
CASES = [  # The name, the height and width, and the scale.
    ("256x256, first run", (256, 256), 2),
    ("256x256, second run", (256, 256), 2),
    ("1.4 megapixels, x2, first run", (1024, 1368), 2),
    ("1.4 megapixels, x2, second run", (1024, 1368), 2),
    ("1.4 megapixels, x4, first run", (1024, 1368), 4),
    ("1.4 megapixels, x4, second run", (1024, 1368), 4),
    ("12 megapixels, x2, first run", LARGE, 2),
    ("12 megapixels, x2, second run", LARGE, 2),
]


def photo(height: int, width: int) -> np.ndarray:
    return np.tile(data.coffee(), (8, 7, 1))[:height, :width]


def run(checkout: Path, folder: Path, scale: int) -> tuple[float, float]:
    """Seconds and peak gigabytes. Each checkout has its own compilation cache."""
    env = {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(folder / f"cache{hash(checkout)}")}
    flags = ["upscale", folder / "in.jpg", "-o", folder / "out.jpg", "--overwrite", "--scale", str(scale)]
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "udke_jax", *flags], cwd=checkout, env=env, stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"udke {flags} failed in {checkout}")
    return time.perf_counter() - start, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def estimate_share() -> float:
    """The time of `estimate_kernel` over that of `upscale`, on the large photo and once both are compiled."""
    large, times = photo(*LARGE), []
    udke.upscale(large[:720, :720])
    for function in (udke.estimate_kernel, udke.upscale):
        start = time.perf_counter()
        function(large)
        times.append(time.perf_counter() - start)
    return times[0] / times[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="a checkout of another commit, to time in turn with this one")
    other, rows = parser.parse_args().against, []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for label, size, scale in CASES:
            if label.endswith("first run"):
                for cache in folder.glob("cache*"):
                    shutil.rmtree(cache)
            Image.fromarray(photo(*size)).save(folder / "in.jpg", quality=95)
            rows.append([label, *run(HERE, folder, scale)])
            if other and size != LARGE:
                rows[-1].append(run(other, folder, scale)[0] / rows[-1][1])
    print(tabulate(rows, ["", "Seconds", "Peak GB", *["Speed-up"] * bool(other)], "github", floatfmt=".2f"))
    print(f"\nOn 12 megapixels estimate_kernel takes {estimate_share():.3f} of upscale's time")


if __name__ == "__main__":
    main()
