"""The same problems in deepinv and scico, at equal accuracy: python benchmarks/solver_peers.py

Install both by hand. Each gets its own operators, and the loosest tolerance that comes within 1e-3 of float64.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import torch
from deepinv.physics import Downsampling, LinearPhysics
from measure import seconds
from scico import linop, loss
from skimage import data
from tabulate import tabulate

import udke_jax as udke
from udke_jax.evaluation.protocols import gaussian

ALPHA, ACCURACY, MOST_STEPS = 0.01, 1e-3, 500


class Problem(NamedTuple):
    unknown: str  # "x" or "kernel".
    y: np.ndarray
    x: np.ndarray
    kernel: np.ndarray
    weights: np.ndarray | None

    @classmethod
    def of(cls, unknown: str, size: int, scale: int, masked: bool) -> "Problem":
        rng, x = np.random.default_rng(0), data.astronaut()[:256, 100:356] / 255
        kernel = gaussian(size, (size / 4, size / 8), 0.5)
        y = np.asarray(udke.degrade(x, kernel, scale))
        y = y + rng.normal(0, 0.01, y.shape)
        start = (y.repeat(scale, 0).repeat(scale, 1), kernel) if unknown == "x" else (x, 0 * kernel + 1 / size**2)
        weights = np.float32(np.repeat(rng.random((*y.shape[:2], 1)) > 0.1, 3, -1)) if masked else None
        return cls(unknown, *map(np.float32, (y, *start)), weights)

    @property
    def scale(self) -> int:
        return len(self.x) // len(self.y)


def ours(p: Problem, dtype: type = np.float32) -> Callable[[], object]:
    solve = jax.jit(partial(udke.solve_x if p.unknown == "x" else udke.solve_k, scale=p.scale))
    return partial(solve, *(jnp.asarray(v, dtype) for v in (p.y, p.x, p.kernel)), ALPHA, weights=p.weights)


def by_scico(p: Problem, tolerance: float) -> Callable[[], object]:
    y, x, radius = jnp.moveaxis(p.y, -1, 0), jnp.moveaxis(p.x, -1, 0), len(p.kernel) // 2
    start = jnp.asarray(p.kernel[::-1, ::-1])  # Its operators convolve.
    if p.unknown == "x":
        blur, start = linop.CircularConvolve(start, x.shape, 2, h_center=(radius, radius)), x
    else:
        padding = linop.Pad(start.shape, pad_width=[(0, n - len(start)) for n in x.shape[1:]])
        blur = linop.CircularConvolve(x, x.shape[1:], 2, h_center=(radius, radius)) @ padding
    forward = linop.Slice(np.s_[:, :: p.scale, :: p.scale], x.shape) @ blur
    forward.jit()
    weights = None if p.weights is None else linop.Diagonal(jnp.moveaxis(p.weights, -1, 0))
    cost = loss.SquaredL2Loss(y, forward, W=weights, prox_kwargs={"tol": tolerance, "maxiter": MOST_STEPS})

    def solve() -> jax.Array:
        found = cost.prox(start, 1 / ALPHA, x0=start)
        return jnp.moveaxis(found, 0, -1) if p.unknown == "x" else found[::-1, ::-1]

    return solve


def by_deepinv(p: Problem, tolerance: float) -> Callable[[], object]:
    def planes(image: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(image).permute(2, 0, 1)[None].contiguous()

    x, mask, size = planes(p.x), 1 if p.weights is None else planes(p.weights), len(p.kernel)
    start, y = torch.from_numpy(p.kernel).flip(0, 1)[None, None], mask * planes(p.y)
    if p.unknown == "x":
        physics, start = Downsampling(x.shape[1:], filter=start, factor=p.scale, padding="circular"), x
        forward, adjoint = physics.A, physics.A_adjoint
    else:  # It has no operator that is linear in the kernel.
        spectrum, physics = torch.fft.rfft2(x.roll((-(size // 2),) * 2, (2, 3))), None

        def forward(kernel: torch.Tensor) -> torch.Tensor:
            return torch.fft.irfft2(spectrum * torch.fft.rfft2(kernel, x.shape[2:]))

        def adjoint(image: torch.Tensor) -> torch.Tensor:
            return torch.fft.irfft2((spectrum.conj() * torch.fft.rfft2(image)).sum(1, True))[..., :size, :size]

    if physics is None or p.weights is not None:
        operators = lambda v, **_: mask * forward(v), lambda v, **_: adjoint(mask * v)
        physics = LinearPhysics(*operators, max_iter=MOST_STEPS, tol=tolerance)

    def solve() -> np.ndarray:
        found = physics.prox_l2(start, y, 1 / ALPHA)[0]
        return (found.permute(1, 2, 0) if p.unknown == "x" else found[0].flip(0, 1)).numpy()

    return solve


def measure(p: Problem) -> list[str]:
    """Each solver's time, and in brackets its error as a share of the exact step."""
    with jax.enable_x64():
        exact = np.asarray(ours(p, np.float64)())

    def error(solve: Callable[[], object]) -> float:
        return float(np.linalg.norm(np.asarray(solve()) - exact) / np.linalg.norm(getattr(p, p.unknown) - exact))

    solvers = [ours(p)]
    for peer in (by_deepinv, by_scico):
        for tolerance in 10.0 ** -np.arange(4, 9):
            if error(solve := peer(p, tolerance)) <= ACCURACY:
                break
        solvers.append(solve)
    return [
        f"{1e3 * time:.0f} ({error(solve):.0e})"
        for solve, time in zip(solvers, seconds(*solvers, least=2), strict=True)
    ]


def main() -> None:
    problems = {
        "solve_x, k = 11, x2": ("x", 11, 2, False),
        "The same, a tenth masked": ("x", 11, 2, True),
        "solve_k, k = 31, x1": ("kernel", 31, 1, False),
        "The same, a tenth masked ": ("kernel", 31, 1, True),
    }
    rows = [[name, *measure(Problem.of(*problem))] for name, problem in problems.items()]
    print(tabulate(rows, ["256x256 RGB, ms (error)", "ours", "deepinv", "scico"], "github"))


if __name__ == "__main__":
    main()
