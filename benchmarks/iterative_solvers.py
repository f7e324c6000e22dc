"""What weights, valid borders, constraints and wide kernels cost, as ratios: python benchmarks/iterative_solvers.py"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from measure import ratio, rounds
from scores import publish
from skimage import data
from tabulate import tabulate

import udke_jax as udke
from udke_jax.evaluation.protocols import gaussian


def call(solve: Callable[..., jax.Array], size: int, scale: int, masked: bool = False, **options: str) -> Callable:
    """On a 512x512 photo under a Gaussian blur, with noise of 1%, at alpha 0.01."""
    rng, x = np.random.default_rng(0), jnp.float32(data.astronaut() / 255)
    kernel = jnp.float32(gaussian(size, (size / 4, size / 8), 0.5))
    y = udke.degrade(x, kernel, scale)
    y += jnp.float32(rng.normal(0, 0.01, y.shape))
    weights = jnp.float32(rng.random((*y.shape[:2], 1)) > 0.1) if masked else None
    start = jnp.full_like(kernel, 1 / size**2) if solve is udke.solve_k else kernel
    return partial(jax.jit(partial(solve, scale=scale, **options)), y, x, start, 0.01, weights=weights)


def main() -> None:
    k, x = partial(call, udke.solve_k), partial(call, udke.solve_x)
    pairs = {
        "solve_k, k = 31, x1: valid over wrap": (k(31, 1, boundary="valid"), k(31, 1)),
        "solve_k, k = 51, x1: valid over wrap": (k(51, 1, boundary="valid"), k(51, 1)),
        "solve_k, x1: k = 63 over k = 31": (k(63, 1), k(31, 1)),
        "solve_k, k = 11, x2: a tenth masked over plain": (k(11, 2, True), k(11, 2)),
        "solve_k, k = 11, x2: simplex over plain": (k(11, 2, constraint="simplex"), k(11, 2)),
        "solve_x, k = 11, x2: a tenth masked over plain": (x(11, 2, True), x(11, 2)),
        "solve_x, k = 11, x2: valid over wrap": (x(11, 2, boundary="valid"), x(11, 2)),
    }
    rows = []
    for name, pair in pairs.items():
        assert jnp.isfinite(pair[0]()).all(), name
        first, second = rounds(*pair, least=7, turn=0.05)
        rows.append([name, 1e3 * np.median(first), 1e3 * np.median(second), ratio(first, second)])
    publish({"iteration": tabulate(rows, ["", "ms", "over ms", "ratio"], "github", floatfmt=".1f")})


if __name__ == "__main__":
    main()
