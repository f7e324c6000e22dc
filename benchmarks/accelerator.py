"""Whether an accelerator works, and how fast: python benchmarks/accelerator.py [-o REPORT.md] [--tiny]

It takes under 8 minutes on one GPU, and needs no network, no data and no TensorFlow. It needs Optax and ml-collections,
and compares with PyTorch if that sees the same device. `--tiny` only shows that it runs, as on a CPU.
"""

import argparse
import importlib.util
import os
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # PyTorch shares the device.

import jax
import jax.numpy as jnp
import numpy as np
from measure import ratio, rounds, seconds
from scipy import ndimage
from skimage import data
from tabulate import tabulate

import udke_jax as udke
from udke_jax import recipes
from udke_jax.evaluation.protocols import gaussian
from udke_jax.training import memory, step
from udke_jax.training.config import Phase, phases_of

Rows = Iterator[list[object]]
KERNEL, ALPHA = np.float32(gaussian(11, (3, 1.5), 0.5)), 0.1
DEVICE, CPU = jax.devices()[0], jax.devices("cpu")[0]


def photo(height: int, width: int) -> np.ndarray:
    return np.pad(data.astronaut(), ((0, height), (0, width), (0, 0)), "symmetric")[:height, :width] / np.float32(255)


def observed(x: np.ndarray, scale: int, kernel: np.ndarray = KERNEL) -> np.ndarray:
    y = ndimage.correlate(x, kernel[..., None], mode="wrap")[::scale, ::scale]
    return np.float32(y + np.random.default_rng(0).normal(0, 0.01, y.shape))


def accuracy(tiny: bool) -> Rows:
    """The solvers' relative error against float64 on the CPU."""
    x = photo(*[64 if tiny else 512] * 2)
    y = observed(x, 2)
    cases = [("plain", {}), ("weighted", {"weights": y < 0.9}), ("simplex", {"constraint": "simplex"})]
    for name, count in (("solve_k", 3), ("solve_x", 2)):
        for label, options in cases[: 1 if tiny else count]:
            solve = partial(getattr(udke, name), **options)
            found = np.asarray(solve(y, x, KERNEL, ALPHA))
            with jax.default_device(CPU), jax.enable_x64():
                exact = np.asarray(solve(np.float64(y), x, KERNEL, ALPHA))
            yield [name, label, f"{np.linalg.norm(found - exact) / np.linalg.norm(exact):.0e}"]


def independence(tiny: bool) -> Rows:
    """The largest change in a batch's other members when the first holds NaN, or is a million times as bright."""
    for side in (5,) if tiny else (5, 127, 339):
        x = np.stack([photo(2 * side, 2 * side)[..., 1:2]] * 4)
        y = np.stack([observed(x[0], 2)] * 4)
        for name in ("solve_k", "solve_x"):
            solve = jax.jit(partial(getattr(udke, name), kernel=KERNEL[3:-3, 3:-3], alpha=ALPHA))
            gains = (np.float32([first, 1, 1, 1])[:, None, None, None] for first in (1, np.nan, 1e6))
            alike, *others = (np.asarray(solve(gain * y, gain * x))[1:] for gain in gains)
            yield [name, side, *(f"{np.abs(other - alike).max():.0e}" for other in others)]


def torch_device() -> str | None:
    if not importlib.util.find_spec("torch"):
        return None
    import torch

    return {"cpu": "cpu", "gpu": "cuda" if torch.cuda.is_available() else None}.get(DEVICE.platform)


def ours(name: str, arrays: list[np.ndarray], scale: int) -> list[Callable[[], object]]:
    """A forward call, and one that also takes the gradient in x and the kernel."""
    forward = jax.jit(partial(getattr(udke, name), scale=scale))
    backward = jax.jit(jax.grad(lambda *given: (forward(*given) ** 2).sum(), (1, 2)))
    given = [jnp.asarray(array) for array in (*arrays, ALPHA)]
    return [partial(forward, *given), partial(backward, *given)]


def theirs(name: str, arrays: list[np.ndarray], scale: int, device: str) -> list[Callable[[], object]]:
    import peers
    import torch

    y, x, kernel = (torch.from_numpy(array).to(device) for array in arrays)
    y, x = (image.permute(2, 0, 1)[None].contiguous() for image in (y, x))

    def run(gradient: bool) -> Any:
        given = (array.detach().requires_grad_(gradient) for array in (x, kernel))
        with torch.device(device):
            result = getattr(peers, name)(y, *given, ALPHA, scale)
        if gradient:
            result.square().sum().backward()
        if device == "cuda":
            torch.cuda.synchronize()
        return result

    return [partial(run, False), partial(run, True)]


def speed(tiny: bool) -> Rows:
    """The solvers at k = 11, in bare real FFTs of x, and how many times quicker they are than their PyTorch peers."""
    x = photo(48, 48) if tiny else photo(1032, 2052)
    fft = partial(jax.jit(jnp.fft.rfft2), jnp.asarray(x.transpose(2, 0, 1).copy()))
    device = torch_device()
    for name in ("solve_k", "solve_x"):
        for scale in (2,) if tiny else (2, 4):
            arrays = [observed(x, scale), x, KERNEL]
            peer = theirs(name, arrays, scale, device) if device else []
            unit, forward, backward, *others = rounds(fft, *ours(name, arrays, scale), *peer, least=7, turn=0.02)
            figures = [1e3 * np.median(forward), ratio(forward, unit), ratio(backward, unit)]
            yield [name, f"{len(x)}x{x.shape[1]}, x{scale}", *figures, *map(ratio, others, (forward, backward))]


def matrix_rate(dtype: str, side: int) -> float:
    """Operations a second in one large product, at the default precision, as training has it."""
    matrix = jax.random.normal(jax.random.key(0), (side, side), dtype)
    return 2 * side**3 / seconds(partial(jax.jit(jnp.matmul), matrix, matrix))[0]


def network_operations(phase: Phase) -> float:
    """Of Net_X in one step, forward and backward. Computing a stage again for `remat` is not counted."""
    widths, units = phase.model.widths, phase.model.units
    blocks = [2] * (len(widths) - 1) + [1]
    layers = zip(blocks, widths, strict=True)
    products = sum(count * units * 2 * 9 * width**2 / 4**level for level, (count, width) in enumerate(layers))
    return 3 * 2 * products * phase.train.patch**2 * phase.train.batch * phase.model.stages


def training(tiny: bool) -> Rows:
    """A step of `paper_x2`'s last phase. The hours count its 1-stage start by its share of the stages."""
    for dtype in ("float32", "bfloat16"):
        config = recipes.paper(2)
        config.model.dtype = dtype
        if tiny:
            config.model.update(widths=(8, 8), units=1, stages=1, kernel_size=5)
            config.train.update(batch=1, patch=16)
        phases = phases_of(config, 1)
        phase, mesh = phases[-1], step.make_mesh([DEVICE])
        count, side, size = phase.train.batch, step.crop_side(phase, config.camera), phase.model.kernel_size
        batch = step.Batch(
            np.stack([photo(side, side)] * count), np.arange(count, dtype=np.int32), np.zeros(count, bool)
        )
        given = step.place(batch, mesh, step.SPLIT), step.place(np.zeros((0, size, size), np.float32), mesh)
        compiled = step.lower_step(config, phase, mesh, 0).compile()
        state = step.place(step.first_state(phase), mesh)
        for steps in (2, 8):  # The first are a warm-up.
            start = time.perf_counter()
            for number in range(steps):
                state, metrics = compiled(state, *given, np.int32(number), np.float32(1e-4))
            loss = float(metrics["loss"])
            each = (time.perf_counter() - start) / steps
        rate = matrix_rate(dtype, 256 if tiny else 8192)
        hours = each * sum(one.train.steps * one.model.stages for one in phases) / phase.model.stages / 3600
        share = f"{network_operations(phase) / each / rate:.0%}"
        yield [dtype, each, memory.needs(compiled) / 1e9, rate / 1e12, share, hours, loss]


def photos(tiny: bool) -> Rows:
    """The compiled photo functions, and the largest and mean distance of a smaller result from the CPU's."""
    shake = np.float32(gaussian(21, (16, 0.4), 0.5))
    for run, scale, kernel in ((partial(udke.upscale, precision="float32"), 2, KERNEL), (udke.deblur, 1, shake)):
        small, large = (
            observed(photo(scale * n, scale * n), scale, kernel) for n in ((64, 64) if tiny else (256, 1536))
        )
        rate = large[..., 0].size / 1e6 / seconds(partial(run, large), budget=0, least=1)[0]
        with jax.default_device(CPU):
            expected = run(small).image
        distance = 255 * np.abs(run(small).image - expected)
        yield [getattr(run, "func", run).__name__, rate, distance.max(), distance.mean()]


SECTIONS = {
    accuracy: ["Solver", "Problem", "Error"],
    independence: ["Solver", "LR side", "Beside NaN", "Beside a bright member"],
    speed: ["Solver", "Size", "ms", "FFTs", "With the gradient", "Speed-up", "With the gradient"],
    training: ["Net_X in", "Seconds", "GB", "Matrix TFLOP/s", "Net_X's share of that", "Hours", "Loss"],
    photos: ["Function", "Input megapixels a second", "Largest, grey levels", "Mean"],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/accelerator.md"))
    parser.add_argument("--tiny", action="store_true")
    args = parser.parse_args()
    args.output.parent.mkdir(parents=True, exist_ok=True)
    report = f"# {DEVICE.device_kind}\n\nudke-jax {udke.__version__}, JAX {jax.__version__}.\n"
    for section, headers in SECTIONS.items():
        start = time.perf_counter()
        rows = [row + [None] * (len(headers) - len(row)) for row in section(args.tiny)]
        text = f"\n{section.__doc__}\n\n{tabulate(rows, headers, 'github', floatfmt='.3g')}\n"
        print(f"{text}\n({time.perf_counter() - start:.0f} s)", flush=True)
        report += text
        args.output.write_text(report)  # What is done survives a later failure.


if __name__ == "__main__":
    main()
