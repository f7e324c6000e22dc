"""Estimating a wide kernel from coarse to fine. In a picture that is shrunk enough, any blur is nearly a spot."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from udke_jax.degradation import tone
from udke_jax.estimators.crops import richest_place
from udke_jax.kernels import ops
from udke_jax.kernels.ops import Kernel
from udke_jax.model.deblur import roll
from udke_jax.model.deblur.estimator import RATIO, Judged, levels, spot, weakened
from udke_jax.model.interface import Measurement, Picture
from udke_jax.model.programs import CachedJit, Flattened, finite
from udke_jax.model.unroll import Observation
from udke_jax.resampling import Axis, Grid, lanczos, resample

_CANVASES, _SUPPORTS = (160, 320, 640), (31, 63, 111, 175, 255)  # Each pair is compiled once.
_FINER = 0.3  # Decibels in favour of each finer start, since a coarse one may take the scene's own pattern for blur.
_OTHER_CURVE = 0.6  # A difference of gammas.
_CHEAP = 320  # A level with no more pixels on its shorter side takes little time.
_SMALLEST = 24  # Pixels on the shorter side of the coarsest level.


class Pyramid:
    """One picture, or the part of it around a centre, for the estimator to work on at any level."""

    def __init__(self, model: Flattened, measured: Measurement, centre: np.ndarray | None = None) -> None:
        self.model = model
        self.measured = measured
        self.centre = richest_place(measured.y) if centre is None else centre

    def estimate(self, widest: int, starts: int = 1) -> list[Any]:
        """`Judged` kernels of the picture's light: centred, and as wide as the blur turns out.

        A level that is too coarse misleads, and at one that is too fine the blur is no spot. So several `starts`, an
        octave apart, compete by Net_K's own measure until the levels become costly. That says nothing of the tone
        curve, so a loser with quite another gamma goes on too, and comes last.
        """
        side = min(self.measured.y.shape[:2])
        deepest = max(int(math.log(side / _SMALLEST, RATIO)), 0)
        steps = levels(widest)[-deepest - 1 :]
        costly = min(max(int(math.log(side / _CHEAP, RATIO)) + 1, 1), 3)
        rivals: list[Any] = []
        for index, (level, limit) in enumerate(steps):
            begun = [(ops.rescaled(rival.kernel, RATIO), rival.gamma) for rival in rivals]
            if index in range(0, 2 * starts, 2) and (level > costly or not rivals):
                begun.append((spot(5), rivals[0].gamma if rivals else 1.0))
            rivals = [self.improved(level, tidied(kernel, limit), float(gamma)) for kernel, gamma in begun]
            rivals = [rival._replace(kernel=tidied(rival.kernel, limit)) for rival in rivals]
            if level <= costly:
                # A start that stayed a spot risks nothing, but the picture as it is competes later anyway.
                scores = [(r.gain > 0.3, r.gain - r.shortfall / 2 + _FINER * i) for i, r in enumerate(rivals)]
                best = rivals[scores.index(max(scores))]
                rivals = [best, *(r for r in rivals if r.gain > 0.3 and abs(r.gamma - best.gamma) > _OTHER_CURVE)]
        return [r._replace(kernel=ops.normalise(ops.trimmed(r.kernel, negligible=1e-3))) for r in rivals]

    def gamma_under(self, kernel: Kernel) -> float:
        """The tone curve that fits a known kernel."""
        kernel = ops.trimmed(ops.roughly_centred(kernel), negligible=1e-3)
        gamma = 1.5
        for level in (1, 0):
            gamma = float(self.improved(level, ops.rescaled(kernel, RATIO**-level), gamma, fixed=True).gamma)
        return gamma

    def improved(self, level: int, kernel: Kernel, gamma: float, fixed: bool = False) -> Any:
        """The last stage's result, on the shrunk picture or on the part of it that fits a canvas."""
        measured = self.measured
        factor = RATIO**level
        margin = len(kernel) + 6
        sides = np.maximum(np.array(measured.y.shape[:2]) / factor, 1).astype(int)
        support = next((side for side in _SUPPORTS if len(kernel) + 2 <= side), len(kernel))
        fitting = [side for side in _CANVASES[: 3 if level < 2 else 2] if 3 * support <= side] or [3 * support + 3]
        canvas = next((side for side in fitting if 0.9 * sides.max() + margin <= side), fitting[-1])
        part = shrunk_part(measured.y, self.centre, np.minimum(sides, canvas - margin), factor, gamma)
        shrunk = measured._replace(**weakened(measured.noise, measured.compression, factor))
        gammas: Any = np.full(1, gamma, np.float32)
        observation = dataclasses.replace(shrunk.on_canvases([part], (canvas, canvas)), gamma=gammas)
        start = ops.resized(kernel, support).astype(np.float32)[None]
        last = _last_stage(self.model, observation, start, np.float32(level), np.bool_(fixed))
        values: Any = [finite(np.asarray(v, np.float64)) for v in last]
        found: Any = Judged(*values)
        return found._replace(kernel=ops.resized(found.kernel, len(kernel) + 12))

    def around(self, place: np.ndarray, side: float) -> Pyramid:
        """Of a square crop, at a place from the picture's middle."""
        shape = np.array(self.measured.y.shape[:2])
        part = shrunk_part(self.measured.y, shape / 2 + place, np.minimum(int(side), shape), 1)
        return Pyramid(self.model, self.measured._replace(y=part), np.array(part.shape[:2]) / 2)

    def path(self, found: Any, cells: tuple[int, int], first: int, last: int, side: float) -> tuple[roll.Path, float]:
        """The camera's path, in pixels of the `last` level, and how much of the kernels its roll explains.

        From the `first` level on, the kernel of a crop in each cell is improved, and then tied to the others.
        """
        shape = self.measured.y.shape
        side = min(min(shape[:2]) / 2.6, side)
        places = roll.cell_centres(shape, cells).clip(*np.outer([-1, 1], np.subtract(shape[:2], side) / 2))
        crops = [self.around(place, side) for place in places]
        kernels: Any = [ops.rescaled(found.kernel, RATIO**-first)] * len(places)
        for level in range(first, last - 1, -1):
            each = [crop.improved(level, tidied(k), found.gamma) for crop, k in zip(crops, kernels, strict=True)]
            size = max(len(tidied(one.kernel)) for one in each) + 8
            local = np.stack([ops.resized(tidied(one.kernel), size) for one in each])
            trust = np.array([1 / (0.5 + max(one.shortfall, 0)) ** 2 for one in each])
            path, explained = roll.fit(local, places / RATIO**level, trust)
            kernels = ops.rescaled(path.kernels(places / RATIO**level), RATIO)
        return path, explained


@CachedJit
def _last_stage(model: Any, observation: Observation, start: Float[Array, "1 k k"], level: Array, fixed: Array) -> Any:
    return tuple(v[-1, 0] for v in model.net_k0(observation, start, level, fixed)[:4])


def tidied(kernel: Kernel, limit: int = _SUPPORTS[-1]) -> Kernel:
    """Without faint islands, centred to the nearest pixel, and no wider than it needs to be."""
    kernel = ops.roughly_centred(ops.without_islands(kernel))
    return ops.normalise(ops.resized(kernel, min(len(kernel), limit)))


def shrunk_part(y: Picture, centre: np.ndarray, sides: np.ndarray, factor: float, gamma: float = 1) -> Picture:
    """So many pixels of the picture, with its light shrunk, from as near the centre as they fit."""
    corner = (centre - sides * factor / 2).clip(0, y.shape[:2] - sides * factor).astype(int)
    part = y[tuple(slice(start, start + math.ceil(side * factor)) for start, side in zip(corner, sides, strict=True))]
    if factor == 1:
        return part
    grid = Grid(*(Axis(0, factor, side) for side in sides))
    return tone.to_levels(resample(tone.to_light(part, gamma), grid, lanczos), gamma)
