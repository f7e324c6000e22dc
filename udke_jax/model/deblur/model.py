"""The deblurring model: its networks, and the choice among the estimates by the results that they give."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from udke_jax.degradation import fourier
from udke_jax.estimators import crops
from udke_jax.kernels import ops
from udke_jax.model import tiles
from udke_jax.model.compact.image_net import NetX
from udke_jax.model.config import ModelConfig
from udke_jax.model.conv import Conv
from udke_jax.model.deblur import margins, roll
from udke_jax.model.deblur.estimator import RATIO, Estimator, widest_blur
from udke_jax.model.deblur.image_steps import ImageSteps
from udke_jax.model.deblur.judge import FLOOR, Judge, blocks
from udke_jax.model.deblur.pyramid import Pyramid, shrunk_part
from udke_jax.model.interface import Estimate, Measurement, Picture
from udke_jax.model.layers import HypaNet, small
from udke_jax.model.programs import CachedJit, Flattened, last_image
from udke_jax.model.unroll import Image, Kernel, Observation

TRUST = 0.6  # In its own estimates.
NOT_FOUND = "the picture is blurred, but no kernel was found that mends it, so it is unchanged"
SHARP = "the picture shows no blur, so it is unchanged"
TURNED = (
    "the kernel fits the picture far better when it is turned by 180 degrees, as a lamp's trail or a convolution "
    "kernel must be; pass --flip-kernel (kernel[::-1, ::-1] in Python)"
)
HARMFUL = "this kernel makes the picture worse; check its size and --flip-kernel, or leave it out to have it estimated"
# Of the judge's measures, as chosen on benchmarks/shaken_set.py: the input's blur, and differences in decibels.
_LEAST_BLUR, _CLEAR_BLUR = 0.1, 1.5
_CLEARLY = 1.5
_TONE_MARGIN = 1.2
_SURE = 2.0  # Of Net_K's gain less its shortfall.
_USUAL_WIDTH, _STARTS = 63, 2
_ROLL = 0.05  # The least share of the local kernels that a roll must explain.
_SMALLEST = 24  # Pixels on a picture's shorter side, below which there is too little to go by.


class Verdict(NamedTuple):
    estimate: Estimate
    gain: float  # In decibels.
    blur: float  # The input's squared error, over that of its slopes.


class Deblur(ImageSteps):
    region_margin = 64

    def __init__(self, config: ModelConfig, rngs: nnx.Rngs) -> None:
        if config.scale != 1:
            raise ValueError(f"model.scale is {config.scale}, but the deblur variant keeps the size; set it to 1")
        c = self.config = config
        self.hypanet_x = HypaNet(c.stages, 3, c.hyper_width, 1, rngs)
        self.net_x = NetX(2, 6, c.widths, c.units, rngs, planes=20)
        self.add_networks(rngs)

    def add_networks(self, rngs: nnx.Rngs) -> None:
        width = self.config.widths[0]
        self.net_k0 = Estimator(self.config, rngs)
        self.net_w = nnx.Dict(
            variances=nnx.Linear(width, 8, kernel_init=small(0.02), rngs=rngs), residual=Conv(16, width, rngs, 0.05)
        )
        self.judge = Judge(rngs)

    def run(self, observation: Observation, kernel: Kernel | None) -> tuple[Array, Array]:
        """The estimator takes all of the kernel steps first. With an unobserved margin, the batch need not wrap."""
        count, h, w, _ = observation.y.shape
        size = widest_blur(self.config, (h, w)) if kernel is None else kernel.shape[-1]
        margin = [(0, fourier.fast_length(n + size + 12) - n) for n in (h, w)]
        y = jnp.pad(observation.y, [(0, 0), *margin, (0, 0)], "symmetric")
        observation = dataclasses.replace(observation, y=y, extent=jnp.broadcast_to(jnp.array([h, w]), (count, 2)))
        if kernel is None:
            *_, (*_, found) = self.net_k0.over_pyramid(observation, size, size)
            kernel = jnp.where(found.usable[-1, :, None, None], found.kernel[-1], _no_blur(size))
            observation = dataclasses.replace(observation, known=observation.known + TRUST, gamma=found.gamma[-1])
        images, kernels = super().run(observation, kernel)
        return images[:, :, :h, :w], kernels

    def measure_picture(self, y: Picture, noise: float, compression: float) -> Measurement:
        return self.measure_beside_overlays(y, noise, compression)

    def estimate_blur(self, measured: Measurement, size: int | None, centred: bool, periodic: bool) -> Estimate:
        if min(measured.y.shape[:2]) < _SMALLEST or not np.ptp(measured.y, (0, 1)).any():
            return self.unchanged(size, blurred=False)
        return self.best_estimate(measured, size)

    def best_estimate(self, measured: Measurement, size: int | None) -> Estimate:
        """An estimate must pass both Net_K's check of the kernel and the judge's check of the result.

        A search for a very wide kernel may take the scene's own pattern for blur. So it comes second, and only for a
        picture with no steep edge that the first left in doubt.
        """
        pyramid = Pyramid(Flattened(self), measured)
        rivals = pyramid.estimate(size or min(_USUAL_WIDTH, widest_blur(self.config, measured.y.shape)), _STARTS)
        certainty = rivals[0].gain - rivals[0].shortfall
        if not size and certainty < _SURE and crops.is_wide(measured.y):
            wide = pyramid.estimate(min(self.config.kernel_size, max(measured.y.shape[:2]) // 3 | 1), _STARTS)
            rivals = wide if wide[0].gain - wide[0].shortfall > max(certainty, 0) + 0.5 else rivals
        estimates = [self.under(ops.resized(r.kernel, size or len(r.kernel)), TRUST, float(r.gamma)) for r in rivals]
        verdicts = [self.verdict(measured, estimate) for estimate in estimates]
        winner = -1 if verdicts[-1].gain > verdicts[0].gain + _CLEARLY else 0
        found = rivals[winner]
        best = verdicts[winner]
        rolled = None if size else self.under_roll(pyramid, found)
        if rolled:
            return rolled
        # A doubtful kernel needs the more from the judge.
        trusted = found.usable or (found.gain > 1 and best.gain > 2 * found.shortfall)
        if trusted and best.gain > 0 and best.blur > _LEAST_BLUR:
            return best.estimate
        return self.unchanged(size, best.blur > _CLEAR_BLUR)

    def under_roll(self, pyramid: Pyramid, found: Any) -> Estimate | None:
        """A grid of kernels, if those of four small crops, and then of nine, differ as under roll."""
        shape = pyramid.measured.y.shape
        if min(shape[:2]) < max(10 * _SMALLEST, 6 * len(found.kernel)) or ops.ellipse(found.kernel)[0] < 1:
            return None
        level = max(math.ceil(math.log(len(found.kernel) / 33, RATIO)), 0)
        if pyramid.path(found, (2, 2), level, level, 124 * RATIO**level)[1] < _ROLL / 4:
            return None
        path, explained = pyramid.path(found, (3, 3), level + 2, 0, 280 * RATIO**level)
        if explained < _ROLL:
            return None
        middle = pyramid.around(np.zeros(2), min(shape[:2]) / 2.6).measured
        best = self.verdict(middle, self.under(path.trail, TRUST, float(found.gamma)))
        return best.estimate._replace(grid=roll.grid_of(path, shape)) if best.gain > 1 else None

    def known_blur(self, measured: Measurement, kernel: ops.Kernel, centred: bool) -> Estimate:
        estimate = self.checked(measured, self.under(kernel, known=1))
        if centred:
            return estimate
        return estimate._replace(kernel=kernel, offset=estimate.offset + ops.centroid(kernel))

    def checked(self, measured: Measurement, given: Estimate) -> Estimate:
        """A given kernel is always used, under a tone curve if the judge clearly prefers one. Harm is reported."""
        if min(measured.y.shape[:2]) < 4 * _SMALLEST:
            return given
        kernel = given.stages[-1]
        gamma = Pyramid(Flattened(self), measured).gamma_under(kernel)
        best, plain = (self.verdict(measured, given._replace(gamma=each)) for each in (gamma, 1.0))
        if best.gain < plain.gain + _TONE_MARGIN:  # A curve that is not there costs more than one that is missed.
            best = plain
        gamma = best.estimate.gamma
        best = best._replace(estimate=best.estimate._replace(facts={**given.facts, "gamma": gamma}))
        failed = best.estimate._replace(facts={**best.estimate.facts, "outcome": "failed"})
        if self.verdict(measured, self.under(kernel[::-1, ::-1], 1, gamma)).gain > best.gain + _CLEARLY:
            return failed._replace(notes=(TURNED,))
        return failed._replace(notes=(HARMFUL,)) if best.gain < -_CLEARLY else best.estimate

    def under(self, kernel: ops.Kernel, known: float, gamma: float = 1) -> Estimate:
        """Interpolation would thicken a thin trail, so the kernel moves by whole pixels, and the result by the rest."""
        rolled = ops.roughly_centred(kernel)
        middle = ops.centre(kernel)
        middle = ops.resized(middle, max(len(kernel), len(ops.trimmed(middle, negligible=1e-4))))
        middle = middle / middle.sum()
        history = np.stack([middle] * (self.config.stages + 1))
        facts = {"outcome": "deblurred", "fallback": None, "gamma": gamma}
        offset = -ops.centroid(rolled)
        return Estimate(middle, self.at_every_stage(rolled), known, offset, gamma, history=history, facts=facts)

    def unchanged(self, size: int | None, blurred: bool) -> Estimate:
        facts = {"outcome": "failed" if blurred else "sharp", "fallback": "input"}
        notes = (NOT_FOUND if blurred else SHARP,)
        return self.under(_no_blur(size or 3), TRUST)._replace(untouched=True, facts=facts, notes=notes)

    def at_every_stage(self, kernel: ops.Kernel) -> Float[np.ndarray, "stages k k"]:
        stages = super().at_every_stage(kernel)
        return ops.resized(stages, stages.shape[-1] | 63)  # Each width would be compiled anew.

    def tile_canvas(self, shape: tuple[int, ...], blur: int | None, tile: int, periodic: bool) -> tiles.Canvas | None:
        return None if blur is None else tiles.with_margin(shape, blur)

    def verdict(self, measured: Measurement, estimate: Estimate) -> Verdict:
        width = len(ops.trimmed(estimate.stages[-1], negligible=1e-3))
        canvas = tiles.with_margin(tuple(np.minimum(measured.y.shape[:2], max(248, 2 * width))), width)
        sides = np.minimum(measured.y.shape[:2], canvas.room)
        part = shrunk_part(measured.y, crops.richest_place(measured.y), sides, 1)
        observation = measured.on_canvases([part], canvas.sides, estimate)
        result = last_image(self, observation, estimate.stages)[0]
        gain, error = _judged(self, observation, result, estimate.stages[-1:])
        slopes = sum(np.mean(np.diff(part.mean(-1), axis=axis) ** 2) for axis in (0, 1))
        return Verdict(estimate._replace(gain=float(gain)), float(gain), float(error / (slopes + 1e-8)))


@CachedJit
def _judged(model: Deblur, observation: Observation, result: Image, kernel: Kernel) -> tuple[Array, Array]:
    """The gain, and the input's mean squared error beyond the floor."""
    errors = model.judge(observation, result, kernel)
    counted = blocks(margins.inside(observation)).min(-1)
    return errors.gain(counted)[0], ((errors.before - FLOOR) * counted).sum() / counted.sum()


def _no_blur(size: int) -> ops.Kernel:
    return np.pad(np.ones((1, 1)), size // 2)
