"""What several frames and a grid of kernels cost, as ratios: python benchmarks/operators.py

If deepinv is installed, its `SpaceVaryingBlur` is timed too.
"""

import importlib.util
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from bursts import lens
from measure import ratio, rounds
from scores import publish
from skimage import data
from tabulate import tabulate

import udke_jax as udke
from udke_jax.degradation import varying

X = jnp.float32(np.tile(data.astronaut(), (2, 2, 1))[:768] / 255)
Call = Callable[[], object]


def forward(operator: Callable) -> Call:
    return partial(jax.jit(lambda operator, x: operator(x)), operator, X)


def solve(operator: udke.Blur | udke.Frames | udke.VaryingBlur) -> Call:
    return partial(jax.jit(lambda operator, y, x: operator.solve_x(y, x, 0.01)), operator, operator(X), 0 * X)


def by_deepinv(grid: np.ndarray) -> Call:
    """Its form is a sum of whole convolutions, each of the picture times one kernel's share."""
    import torch
    from deepinv.physics import SpaceVaryingBlur

    down, across = (varying.shares(varying.positions(n, m), m) for n, m in zip(X.shape, grid.shape[:2], strict=False))
    shares = torch.from_numpy(np.einsum("ri,cj->rcij", down, across).astype(np.float32)).flatten(0, 1)
    filters = torch.from_numpy(np.float32(grid)).flatten(0, 1)
    physics = SpaceVaryingBlur(filters[None, None], shares[None, None], padding="circular", use_fft=True)
    return partial(physics.A, torch.from_numpy(np.array(X)).permute(2, 0, 1)[None].contiguous())


def main() -> None:
    kernels = udke.sample_kernels(jax.random.key(0), 8)
    pairs = {
        f"`Frames.solve_x`, {n} frames at x{scale}": (
            solve(udke.Frames(kernels[:n], scale)),
            solve(udke.Blur(kernels[0], scale)),
        )
        for scale in (1, 2)
        for n in (2, 4, 8)
    }
    plain = udke.Blur(jnp.float32(lens()[0, 0]), 1)
    for cells in ((6, 8), (12, 16), (24, 32)):
        grid = udke.VaryingBlur(jnp.float32(lens(*cells)))
        pairs[f"`VaryingBlur`, {cells[0]}x{cells[1]}"] = forward(grid), forward(plain)
    if importlib.util.find_spec("deepinv"):
        pairs["deepinv's `SpaceVaryingBlur`, 6x8"] = by_deepinv(lens()), forward(plain)
    pairs["`VaryingBlur.solve_x`, 6x8"] = solve(udke.VaryingBlur(jnp.float32(lens()))), solve(plain)
    rows = []
    for name, pair in pairs.items():
        ours, unit = rounds(*pair, least=5, budget=0.5)
        rows.append([name, 1e3 * np.median(ours), ratio(ours, unit)])
    publish({"operators": tabulate(rows, ["768x1024 RGB", "ms", "Over `Blur`'s"], "github", floatfmt=".0f")})


if __name__ == "__main__":
    main()
