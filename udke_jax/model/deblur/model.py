"""The deblurring model: an estimator of the kernel, the image steps under it, and the choice among the results."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from udke_jax.degradation import fourier, tone
from udke_jax.degradation.space_to_depth import to_space
from udke_jax.estimators import crops
from udke_jax.kernels import ops
from udke_jax.model import tiles
from udke_jax.model.compact.image_net import TRUNK, Floats, NetX, unet_forward
from udke_jax.model.config import ModelConfig
from udke_jax.model.conv import Conv
from udke_jax.model.deblur import margins, roll, solve
from udke_jax.model.deblur.estimator import RATIO, Estimator, widest_blur
from udke_jax.model.deblur.judge import FLOOR, Judge, blocks
from udke_jax.model.deblur.pyramid import Pyramid, shrunk_part
from udke_jax.model.interface import Estimate, Measurement, Model, Picture
from udke_jax.model.layers import HypaNet, detached_in_training, local_mean, small
from udke_jax.model.programs import CachedJit, Flattened, last_image
from udke_jax.model.unroll import Hypers, Image, Kernel, Observation, Weight
from udke_jax.operators.blur import Blur

_CONTRAST = 0.025  # A photo's typical local contrast.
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
_DARK = 0.08  # Added to a level for its slope, since light leaks into the shadows under any error.
_CLIPPED = 0.02  # The weight of a clipped sample, before Net_X's say.
_SMALLEST = 24  # Pixels on a picture's shorter side, below which there is too little to go by.
_OPS = Floats(bounded=True)


class Carry(NamedTuple):
    image: Image
    memory: Float[Array, "batch half_h half_w depth"]  # From Net_X's last features.


class Verdict(NamedTuple):
    estimate: Estimate
    gain: float  # In decibels.
    blur: float  # The input's squared error, over that of its slopes.


class Deblur(Model):
    """`observation.known` is the trust in the kernel, from 0 for a poor estimate to 1 for a measured one."""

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
        # From Net_X's features to the prior's variance and the samples' weights, and from the residual back to them.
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

    def hypers(self, observation: Observation) -> Hypers:
        """The betas are the stages' numbers, from -1 to 1."""
        stage = jnp.zeros_like(observation.noise) + np.linspace(-1, 1, self.config.stages, dtype=np.float32)[:, None]
        variance = 0.6 + observation.noise**2 + 30 * observation.compression
        alpha = (
            (variance + 12 * (1 - observation.known) ** 2)
            / 500
            * jnp.exp(stage + 3 * self.hypanet_x(_conditioning(observation))[0])
        )
        return Hypers(stage, stage, alpha, stage)

    def first_image(self, observation: Observation) -> Carry:
        batch, h, w, _ = observation.y.shape
        memory = jnp.zeros((batch, -(-h // 2), -(-w // 2), self.config.widths[0]), observation.y.dtype)
        return Carry(margins.bridged(observation), memory)

    def solve_x(self, observation: Observation, x: Carry, kernel: Kernel, alpha: Weight) -> Carry:
        """The data term is in light, and the prior in grey levels, so the tone curve's slope weighs both."""
        gamma = observation.exponent
        h, w = observation.y.shape[1:3]
        learned = jnp.exp(5 * jnp.tanh(to_space(self.net_w.variances(x.memory), 2)[:, :h, :w] / 5))
        image = detached_in_training(x.image)
        variance = tone.slope(jnp.maximum(image, local_mean(image)) + _DARK, gamma) ** 2 * learned[..., :1]
        clipped = margins.clipped(observation)
        weights = margins.weights(observation, image, kernel) * jnp.where(clipped, _CLIPPED, 1) * learned[..., 1:]
        slope = tone.slope(observation.y + _DARK, gamma)
        light = tone.to_light(x.image, gamma)
        residual = tone.to_light(observation.y, gamma) - Blur(kernel, 1)(light)
        residual = jnp.where(clipped, jnp.maximum(residual, 0), residual)  # A clipped sample is a lower bound.
        planes = [jnp.moveaxis(v, -1, 1) for v in (residual, weights / slope**2, variance / alpha[:, None, None, None])]
        step = jax.vmap(solve.step)(planes[0], kernel, *planes[1:])
        solved = tone.to_levels(light + jnp.moveaxis(step, 1, -1), gamma)

        # Net_X is shown what was left to explain, and how freely each pixel could move.
        misfit = margins.inside(observation) * jnp.arcsinh(100 * residual / slope).mean(-1, keepdims=True) / 2
        curve = jnp.broadcast_to(gamma - 1.0, misfit.shape)
        shown = jnp.concatenate([misfit, jnp.log(learned) / 2, curve * (1 - 2 * observation.y[..., 1:2])], -1)
        return Carry(solved, x.memory + self.net_w.residual(_OPS.to_depth(shown)))

    def refine_x(self, observation: Observation, solved: Carry, previous: Carry, kernel: Kernel, beta: Weight) -> Carry:
        """Net_X works on the space-to-depth picture, in units of the local contrast."""
        new, old, y = (_OPS.to_depth(v) for v in (solved.image, previous.image, margins.bridged(observation)))
        base = local_mean(new.reshape(*new.shape[:3], 4, -1).mean(3))
        detail, removed = new - jnp.tile(base, 4), (new - y).reshape(*new.shape[:3], 4, -1).mean(4)
        energy = local_mean(local_mean((detail**2).mean(-1, keepdims=True))) / _CONTRAST**2
        log_contrast = 0.35 * jnp.log(energy + 0.01)
        unit, inside = _CONTRAST * jnp.exp(log_contrast), margins.inside(observation)
        masks = (_OPS.to_depth(2.0 * mask).mean(-1, keepdims=True) for mask in (margins.clipped(observation), ~inside))
        planes = [detail / (2 * unit), (new - old) / unit, removed / (2 * unit), log_contrast, *masks]
        stack = _OPS.limit(jnp.concatenate([*planes, 2 * base.mean(-1, keepdims=True) - 1], -1), TRUNK)
        layers = self.net_x.layers(
            jnp.concatenate([_conditioning(observation), beta[:, None], margins.spread(kernel)], -1)
        )
        update, memory = unet_forward(_OPS, layers, stack, solved.memory)
        gain = 0.6 * unit * energy / (energy + 1e-5)  # On a perfectly flat area, the biases must not tint.
        h, w = observation.y.shape[1:3]
        return Carry(solved.image + to_space(gain * update, 2)[:, :h, :w], memory)

    def visible(self, observation: Observation, x: Carry) -> Image:
        return x.image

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


def _conditioning(observation: Observation) -> Float[Array, "batch 3"]:
    return jnp.stack(
        [jnp.log(observation.noise + 0.5) - 0.7, 4 * observation.compression, 2 * observation.known - 1], -1
    )
