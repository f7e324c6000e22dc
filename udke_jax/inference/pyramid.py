"""Estimating a wide kernel from coarse to fine. In a picture that is shrunk enough, any blur is nearly a spot."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import ndimage

from udke_jax.kernels import ops
from udke_jax.model.deblur.model import spot
from udke_jax.model.export_cache import CachedJit
from udke_jax.model.unroll import Observation, unroll
from udke_jax.resampling.grid import Axis, Grid, resample
from udke_jax.resampling.interpolation import lanczos

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from udke_jax.inference.measurement import Measurement, Picture
    from udke_jax.kernels.ops import Kernel
    from udke_jax.model.interface import Model

RATIO = 2**0.5
COARSEST = 7  # The widest kernel's width at the first level.
ROUNDS = 2  # Of all the stages, at each level.
_CANVASES = (80, 160, 320, 640)  # Each is compiled once.
_ISLAND = 0.03  # A separate patch of a kernel with less of its weight is taken for noise.


WARNINGS: dict[str, str] = {}


class Found(NamedTuple):
    kernel: Kernel
    fallback: str | None = None  # What took the place of an estimate that failed its check.


def estimate(model: Model, measured: Measurement, size: int | None = None) -> Found:
    """A centred kernel of this size, or else as wide as the blur turns out to be."""
    widest = size or max(min(model.config.kernel_size, min(measured.y.shape[:2]) // 4 | 1), 3)
    levels = max(round(math.log(widest / COARSEST, RATIO)), 0) + 1
    kernel, centre = spot(5), _richest_place(measured.y)
    for level in reversed(range(levels)):
        factor = RATIO**level
        limit = min(widest, math.ceil(widest / factor + 4) | 1)
        for _ in range(ROUNDS):
            kernel = _improved(model, measured, centre, factor, _tidied(kernel, limit))
        kernel = ops.rescaled(kernel, RATIO if level else 1)
    kernel = _tidied(kernel, widest)
    return Found(ops.normalise(ops.resized(kernel, size or min(len(ops.trimmed(kernel, negligible=1e-3)), widest))))


def _improved(model: Model, measured: Measurement, centre: np.ndarray, factor: float, kernel: Kernel) -> Kernel:
    """The stages' last kernel, on the picture shrunk by this factor or on the part of it that fits a canvas."""
    margin, sides = len(kernel) + 6, (np.array(measured.y.shape[:2]) / factor).astype(int)
    fitting = [side for side in _CANVASES if 2 * margin <= side]
    canvas = next((side for side in fitting if 0.9 * sides.max() + margin <= side), fitting[-1])
    canvas = min(canvas, 320) if factor > RATIO + 0.1 else canvas
    part = _shrunk(measured.y, centre, np.minimum(sides, canvas - margin), factor)
    level = measured._replace(noise=measured.noise / factor, compression=measured.compression / factor**3)
    start = ops.resized(kernel, max(min(model.config.kernel_size, canvas // 2 - 1), len(kernel))).astype(np.float32)
    found = np.asarray(_last_kernel(model, level.on_canvases([part], (canvas, canvas)), start[None]), np.float64)
    return ops.resized(found, len(kernel) + 8) if np.isfinite(found).all() else kernel


@CachedJit
def _last_kernel(model: Model, seen: Observation, start: Float[Array, "1 k k"]) -> Float[Array, "k k"]:
    return unroll(model, seen, start=start).kernels[-1, 0]


def _tidied(kernel: Kernel, limit: int) -> Kernel:
    """Without faint islands, centred to the nearest pixel, and no wider than it needs to be."""
    islands, count = ndimage.label(ndimage.binary_dilation(kernel > 0.02 * kernel.max()), np.ones((3, 3)))
    weights = ndimage.sum_labels(kernel, islands, range(count + 1))
    kept = (weights >= min(_ISLAND, weights[1:].max()))[islands] & (islands > 0)
    kernel = ops.roughly_centred(kernel * ndimage.binary_dilation(kept))
    return ops.normalise(ops.resized(kernel, min(len(kernel), limit)))


def _shrunk(y: Picture, centre: np.ndarray, sides: np.ndarray, factor: float) -> Picture:
    """So many pixels of the shrunk picture, from as near the centre as they fit."""
    corner = (centre - sides * factor / 2).clip(0, y.shape[:2] - sides * factor).astype(int)
    part = y[tuple(slice(start, start + math.ceil(side * factor)) for start, side in zip(corner, sides, strict=True))]
    return part if factor == 1 else resample(part, Grid(*(Axis(0, factor, side) for side in sides)), lanczos)


def _richest_place(y: Picture) -> Float[np.ndarray, " 2"]:
    """Where there are strong slopes in every direction. One straight edge says nothing of the blur along it."""
    step = max(min(y.shape[:2]) // 256, 1)
    grey = ndimage.uniform_filter(y[::step, ::step].mean(-1), 3)
    down, across = (np.diff(grey, axis=axis, append=grey.take([-1], axis)) for axis in (0, 1))
    unclipped = ndimage.maximum_filter(grey, 5) < 0.97
    a, b, c = (
        ndimage.uniform_filter(unclipped * product, max(400 // step, 1), mode="constant")
        for product in (down**2, down * across, across**2)
    )
    weakest = a + c - np.hypot(a - c, 2 * b)
    return step * np.array(np.unravel_index(weakest.argmax(), weakest.shape), float)
