"""The kernels of a camera that turned about its axis while it shook.

Along a short, smooth path the angle is nearly a linear function of the shift. Every place in the picture then sees one
and the same trail, under a linear map that depends on the place. That leaves two numbers to fit, so the kernels of
all places can be averaged. Free poses (Hirsch et al. 2011) fit the estimates' noise too.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Real
from scipy import ndimage

from udke_jax.kernels import ops

Kernels = Float[np.ndarray, "places k k"]
Places = Real[np.ndarray, "places 2"]  # Down and across from the picture's middle, in pixels.


class Path(NamedTuple):
    trail: ops.Kernel  # In the picture's middle, and centred.
    turn: Float[np.ndarray, " 2"]  # Radians for each pixel of shift, down and across.

    def kernels(self, places: Places) -> Kernels:
        maps = _maps(self.turn, places)
        trail = ops.resized(self.trail, math.ceil(len(self.trail) * np.abs(maps).sum(2).max()) | 1)
        return np.stack([_warped(trail, np.linalg.inv(each), np.zeros(2)) for each in maps])


def fit(kernels: Kernels, places: Places, trust: Float[np.ndarray, " places"]) -> tuple[Path, float]:
    """The path under which these estimates agree best, and the share of their energy that its roll explains."""
    from scipy import optimize  # Slow to import, and seldom needed.

    radius = np.hypot(*places.T).max()
    centroids = [ops.centroid(kernel) for kernel in kernels]
    smooth = ndimage.gaussian_filter(kernels, 0.8, axes=(1, 2))

    def trails(turn: np.ndarray, estimates: Kernels) -> Kernels:
        return np.stack([_warped(*each) for each in zip(estimates, _maps(turn, places), centroids, strict=True)])

    def disagreement(shear: np.ndarray) -> float:
        found = trails(shear / radius, smooth)
        agreement = (np.average(found, 0, trust) ** 2).sum() / np.average((found**2).sum((1, 2)), weights=trust)
        return 1 - agreement + 0.02 * shear @ shear

    simplex = 0.2 * np.array([[1, 0], [-0.5, 0.87], [-0.5, -0.87]])
    options = {"initial_simplex": simplex, "xatol": 0.005, "fatol": 1e-3}
    best = optimize.minimize(disagreement, np.zeros(2), method="Nelder-Mead", bounds=[(-0.5, 0.5)] * 2, options=options)
    trail = ops.trimmed(np.average(trails(best.x / radius, kernels), 0, trust), negligible=1e-3)
    return Path(trail, best.x / radius), disagreement(np.zeros(2)) - best.fun


def cell_centres(shape: tuple[int, ...], cells: tuple[int, ...]) -> Places:
    lines = [(np.arange(count) + 0.5) * n / count - n / 2 for n, count in zip(shape[:2], cells, strict=True)]
    return np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, 2)


def grid_of(path: Path, shape: tuple[int, ...]) -> Float[np.ndarray, "rows columns k k"]:
    """So fine that the taps of neighbouring kernels lie about half a pixel apart."""
    angles = np.tensordot(path.turn, np.indices(path.trail.shape) - len(path.trail) // 2, 1)
    spread = math.sqrt((path.trail * angles**2).sum())
    cells = tuple(int(np.clip(math.ceil(2 * spread * n), 3, 16)) for n in shape[:2])
    kernels = path.kernels(cell_centres(shape, cells))
    kernels = ops.resized(kernels, len(ops.trimmed(kernels.max(0), negligible=1e-4)))
    return (kernels / kernels.sum((1, 2), keepdims=True)).reshape(*cells, *kernels.shape[1:])


def _maps(turn: np.ndarray, places: Places) -> Float[np.ndarray, "places 2 2"]:
    """From the middle's taps to each place's. None may fold the trail, however far out the place is."""
    tangents = places[:, ::-1] * [-1, 1]
    tangents = tangents / np.maximum(-1.25 * tangents @ turn, 1)[:, None]
    return np.eye(2) + tangents[:, :, None] * turn


def _warped(kernel: ops.Kernel, matrix: np.ndarray, offset: np.ndarray) -> ops.Kernel:
    middle = np.full(2, len(kernel) // 2)
    moved = ndimage.affine_transform(kernel, matrix, middle + offset - matrix @ middle).clip(0)
    return moved / moved.sum()
