"""Estimating a wide kernel from coarse to fine. In a picture that is shrunk enough, any blur is nearly a spot."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage

from udke_jax.degradation import tone
from udke_jax.kernels import ops
from udke_jax.kernels.ops import Kernel
from udke_jax.model.deblur.estimator import RATIO, Judged, levels, spot, weakened, widest_blur
from udke_jax.model.interface import Measurement, Model, Picture
from udke_jax.model.programs import CachedJit, finite
from udke_jax.model.unroll import Observation
from udke_jax.resampling import Axis, Grid, lanczos, resample

_CANVASES, _SUPPORTS = (160, 320, 640), (31, 63)  # Each pair is compiled once.
_ISLAND = 0.03  # A separate patch of a kernel with less of its weight is taken for noise.


def estimate(model: Model, measured: Measurement, size: int | None, gamma: float = 1) -> Any:
    """Net_K's `Judged` kernel of the picture's light: centred, and of this size or as wide as the blur turns out."""
    light = tone.to_light(measured.y, gamma)
    noise = measured.noise * np.sqrt(np.mean(tone.slope(measured.y[::4, ::4], gamma) ** 2))
    widest = size or widest_blur(model.config, measured.y.shape)
    best = _coarse_to_fine(model, measured._replace(y=light, noise=noise), richest_place(measured.y), widest)
    size = size or min(len(ops.trimmed(best.kernel, negligible=1e-3)), widest)
    return best._replace(kernel=ops.normalise(ops.resized(best.kernel, size)))


def _coarse_to_fine(model: Model, measured: Measurement, centre: np.ndarray, widest: int) -> Any:
    kernel = spot(5)
    for level, limit in levels(widest):
        found = _improved(model, measured, centre, level, _tidied(kernel, limit))
        kernel = ops.rescaled(_tidied(found.kernel, limit), RATIO if level else 1)
    return found._replace(kernel=kernel)


def _improved(model: Model, measured: Measurement, centre: np.ndarray, level: int, kernel: Kernel) -> Any:
    """The last stage's result, on the shrunk picture or on the part of it that fits a canvas."""
    factor, margin = RATIO**level, len(kernel) + 6
    sides = np.maximum(np.array(measured.y.shape[:2]) / factor, 1).astype(int)
    support = next((side for side in _SUPPORTS if len(kernel) + 2 <= side), max(len(kernel), _SUPPORTS[-1]))
    fitting = [side for side in _CANVASES[: 3 if level < 2 else 2] if 3 * support <= side] or [2 * support + 2]
    canvas = next((side for side in fitting if 0.9 * sides.max() + margin <= side), fitting[-1])
    part = shrunk_part(measured.y, centre, np.minimum(sides, canvas - margin), factor)
    shrunk = measured._replace(**weakened(measured.noise, measured.compression, factor))
    observation, start = shrunk.on_canvases([part], (canvas, canvas)), ops.resized(kernel, support).astype(np.float32)
    last = _last_stage(model, observation, start[None], np.float32(level))
    found = Judged._make(finite(np.asarray(v, np.float64)) for v in last)
    return found._replace(kernel=ops.resized(found.kernel, len(kernel) + 12))


@CachedJit
def _last_stage(model: Any, observation: Observation, start: Float[Array, "1 k k"], level: Float[Array, ""]) -> Any:
    return tuple(v[-1, 0] for v in model.net_k0(observation, start, level))


def _tidied(kernel: Kernel, limit: int) -> Kernel:
    """Without faint islands, centred to the nearest pixel, and no wider than it needs to be."""
    islands, count = ndimage.label(ndimage.binary_dilation(kernel > 0.02 * kernel.max()), np.ones((3, 3)))
    weights = ndimage.sum_labels(kernel, islands, range(count + 1))
    kept = (weights >= min(_ISLAND, weights[1:].max()))[islands] & (islands > 0)
    kernel = ops.roughly_centred(kernel * ndimage.binary_dilation(kept))
    return ops.normalise(ops.resized(kernel, min(len(kernel), limit)))


def shrunk_part(y: Picture, centre: np.ndarray, sides: np.ndarray, factor: float) -> Picture:
    """So many pixels of the shrunk picture, from as near the centre as they fit."""
    corner = (centre - sides * factor / 2).clip(0, y.shape[:2] - sides * factor).astype(int)
    part = y[tuple(slice(start, start + math.ceil(side * factor)) for start, side in zip(corner, sides, strict=True))]
    return part if factor == 1 else resample(part, Grid(*(Axis(0, factor, side) for side in sides)), lanczos)


def richest_place(y: Picture) -> Float[np.ndarray, " 2"]:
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
