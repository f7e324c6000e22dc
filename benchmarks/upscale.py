"""The photo commands as a user meets them, from JPEG to JPEG: python benchmarks/upscale.py

Run it on an idle machine. One unit is the time that Python takes to import JAX and make an array.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage
from scores import publish
from shaken_set import shake
from skimage import data
from tabulate import tabulate

UNIT = "-c", "import jax; jax.numpy.zeros(1)"


def photos(folder: Path, sizes: list[tuple[int, int]], shaken: bool) -> Path:
    """`deblur` would leave a sharp picture alone, which takes less time."""
    folder.mkdir()
    tile = data.coffee()
    if shaken:
        tile = ndimage.correlate(tile, shake(np.random.default_rng(0), 15)[..., None], mode="wrap")
    for number, (height, width) in enumerate(sizes):
        Image.fromarray(np.tile(tile, (8, 7, 1))[:height, :width]).save(folder / f"{number}.jpg", quality=95)
    return folder


def timed(work: Path, *words: object) -> tuple[float, float]:
    """Seconds and peak gigabytes."""
    start, env = time.perf_counter(), {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(work / "cache")}
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    _, status, usage = os.wait4(subprocess.Popen([sys.executable, *map(str, words)], env=env, **quiet).pid, 0)
    if os.waitstatus_to_exitcode(status) not in (0, 3):  # A tiny crop of the shaken picture cannot be mended.
        raise RuntimeError(f"python {' '.join(map(str, words))} failed")
    return time.perf_counter() - start, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def rows(work: Path) -> Iterator[list[object]]:
    def row(label: str, sizes: list[tuple[int, int]], *command: object, repeats: int = 1) -> list[object]:
        folder = photos(Path(tempfile.mkdtemp(dir=work)) / "in", sizes, shaken="deblur" in command)
        words = "-m", "udke_jax", *command, folder, "-o", folder.with_name("out"), "--overwrite"
        runs = [(*timed(work, *words), np.median([timed(work, *UNIT)[0] for _ in range(3)])) for _ in range(repeats)]
        seconds, memory, unit = np.median(runs, 0)
        print(label, seconds, flush=True)
        return [f"`{' '.join(map(str, command))}`", label, seconds, seconds / unit, memory]

    mixed = [tuple(size) for size in np.random.default_rng(0).integers(64, 513, (30, 2))]
    side = round(np.prod(mixed, 1).mean() ** 0.5)
    for command in ("upscale", "deblur"):
        yield row("256x256, the first run ever", [(256, 256)], command)
        yield row("256x256", [(256, 256)], command, repeats=5)
        row("warm-up", [(70, 100), (130, 90), (200, 333), (500, 420)], command)
        yield row("301x277, a new size", [(277, 301)], command)
        yield row("30 pictures of 30 sizes", mixed, command)
        yield row("The same pixels in one size", [(side, side)] * 30, command)
        row("warm-up", [(1024, 1368)], command)
        yield row("1.4 megapixels", [(1024, 1368)], command)
        yield row("12 megapixels", [(3000, 4000)], command)
    row("warm-up", [(1024, 1368)], "upscale", "--scale", 4)
    yield row("1.4 megapixels", [(1024, 1368)], "upscale", "--scale", 4)


def main() -> None:
    with tempfile.TemporaryDirectory() as work:
        headers = ["Command", "Input", "Seconds", "Units", "Peak GB"]
        publish(
            {"commands": tabulate(list(rows(Path(work))), headers, "github", floatfmt=("", "", ".1f", ".1f", ".2f"))}
        )


if __name__ == "__main__":
    main()
