"""The float32 solvers' relative error against float64, by alpha: python benchmarks/solver_accuracy.py"""

import jax
import numpy as np
from scipy import ndimage
from skimage import data
from tabulate import tabulate

import udke_jax as udke
from udke_jax.evaluation.protocols import gaussian


def main() -> None:
    sharp, kernel = data.astronaut() / 255, gaussian(11, (3, 1.5), 0.5)
    y = np.asarray(udke.degrade(sharp, kernel)) + np.random.default_rng(0).normal(0, 0.01, (256, 256, 3))
    soft, alphas = ndimage.gaussian_filter(sharp, (1, 1, 0)), 10.0 ** np.arange(-8, 7, 2)
    rows = []
    for name, solve, x, start in (
        ("solve_k, sharp x", udke.solve_k, sharp, np.full((11, 11), 1 / 121)),
        ("solve_k, blurred x", udke.solve_k, soft, np.full((11, 11), 1 / 121)),
        ("solve_x", udke.solve_x, soft, kernel),
    ):
        single = np.asarray(solve(y, x, start, alphas))
        with jax.enable_x64():
            double = np.asarray(solve(y, x, start, alphas))
        rows.append([name, *(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(single, double, strict=True))])
    print(tabulate(rows, ["alpha", *(f"{alpha:.0e}" for alpha in alphas)], "github", floatfmt=".0e"))


if __name__ == "__main__":
    main()
