"""`udke upscale` as a user meets it: start-up, and time and memory against size: python benchmarks/upscale.py"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image
from skimage import data
from tabulate import tabulate


def run(folder: Path, *flags: str | Path) -> tuple[float, float]:
    """Seconds and peak gigabytes, with a compilation cache that starts empty."""
    start, env = time.perf_counter(), {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}
    process = subprocess.Popen([sys.executable, "-m", "udke_jax", *flags], env=env, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"udke {flags} failed")
    return time.perf_counter() - start, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = [["--help", *run(folder, "--help")]]
        for label, height, width in (
            ("256x256, first run", 256, 256),
            ("256x256, second run", 256, 256),
            ("1.2 megapixels", 950, 1264),
            ("4 megapixels", 1732, 2310),
            ("12 megapixels", 3000, 4000),
        ):
            Image.fromarray(np.tile(data.astronaut(), (6, 8, 1))[:height, :width]).save(folder / "in.jpg", quality=95)
            taken, peak = run(folder, "upscale", folder / "in.jpg", "-o", folder / "out.jpg", "--overwrite")
            rows.append([label, taken, peak, *[taken / (height * width / 1e6)] * (height > 256)])
    print(
        tabulate(
            [[*row, None][:4] for row in rows],
            ["x2", "seconds", "peak GB", "seconds per megapixel"],
            "github",
            floatfmt=".2f",
        )
    )


if __name__ == "__main__":
    main()
