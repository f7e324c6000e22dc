"""The deblurring model: an estimator of the kernel, the image steps under it, and the choice among the results."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from udke_jax.degradation import tone
from udke_jax.degradation.space_to_depth import to_space
from udke_jax.estimators import crops
from udke_jax.kernels import ops
from udke_jax.model import tiles
from udke_jax.model.compact.image_net import TRUNK, Floats, NetX, unet_forward
from udke_jax.model.config import ModelConfig
from udke_jax.model.deblur import margins, pyramid
from udke_jax.model.deblur.estimator import Estimator, widest_blur
from udke_jax.model.deblur.judge import FLOOR, Judge, blocks
from udke_jax.model.interface import Estimate, Measurement, Model, Picture
from udke_jax.model.layers import HypaNet, detached_in_training, local_mean
from udke_jax.model.programs import CachedJit, last_image
from udke_jax.model.unroll import Hypers, Image, Kernel, Observation, Weight
from udke_jax.operators.blur import Blur

_CONTRAST = 0.025  # A photo's typical local contrast.
GAMMAS = (1.0, 2.4)  # The tone curves that compete: none, and that of sRGB.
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
_MARGIN, _CLEARLY = 0.4, 1.5
_SMALLEST = 24  # Pixels on a picture's shorter side, below which there is too little to go by.
_OPS = Floats(bounded=True)


class Carry(NamedTuple):
    image: Image
    memory: Float[Array, "batch half_h half_w depth"]  # From Net_X's last features.


class Deblur(Model):
    """`observation.known` is the trust in the kernel, from 0 for a poor estimate to 1 for a measured one."""

    region_margin = 64

    def __init__(self, config: ModelConfig, rngs: nnx.Rngs) -> None:
        if config.scale != 1:
            raise ValueError(f"model.scale is {config.scale}, but the deblur variant keeps the size; set it to 1")
        c = self.config = config
        self.net_k0 = Estimator(c, rngs)
        self.hypanet_x = HypaNet(c.stages, 3, c.hyper_width, 1, rngs)
        self.net_x = NetX(2, 6, c.widths, c.units, rngs, planes=20)

    def run(self, observation: Observation, kernel: Kernel | None) -> tuple[Array, Array]:
        """The estimator takes all of the kernel steps first. With an unobserved margin, the batch need not wrap."""
        from scipy.fft import next_fast_len  # Slow to import.

        count, h, w, _ = observation.y.shape
        size = widest_blur(self.config, (h, w)) if kernel is None else kernel.shape[-1]
        margin = [(0, next_fast_len(n + size + 12, real=True) - n) for n in (h, w)]
        y = jnp.pad(observation.y, [(0, 0), *margin, (0, 0)], "symmetric")
        observation = dataclasses.replace(observation, y=y, extent=jnp.broadcast_to(jnp.array([h, w]), (count, 2)))
        if kernel is None:
            *_, (*_, found) = self.net_k0.over_pyramid(observation, size, size)
            kernel = jnp.where(found.usable[-1, :, None, None], found.kernel[-1], _no_blur(size))
            observation = dataclasses.replace(observation, known=observation.known + TRUST)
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
        """The data term is in light, and the prior in grey levels."""
        gamma = observation.exponent
        blur = Blur(kernel, 1, weights=margins.weights(observation, detached_in_training(x.image), kernel))
        light = blur.solve_x(
            tone.to_light(observation.y, gamma), tone.to_light(x.image, gamma), alpha, floor_alpha=True
        )
        return x._replace(image=tone.to_levels(light, gamma))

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
        found = pyramid.estimate(self, measured, size)
        return self.under(found.kernel, TRUST) if found.usable else self.unchanged(size, crops.is_wide(measured.y))

    def known_blur(self, measured: Measurement, kernel: ops.Kernel, centred: bool) -> Estimate:
        estimate = self.under(kernel, known=1)
        if centred:
            return estimate
        return estimate._replace(kernel=kernel, offset=estimate.offset + ops.centroid(kernel))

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


class Verdict(NamedTuple):
    estimate: Estimate
    gain: float  # In decibels.
    blur: float  # The input's squared error, over that of its slopes.


class JudgedDeblur(Deblur):
    """Estimates compete: each restores the most detailed part of the picture, and a judge measures the results."""

    def __init__(self, config: ModelConfig, rngs: nnx.Rngs) -> None:
        super().__init__(config, rngs)
        self.judge = Judge(rngs)

    def best_estimate(self, measured: Measurement, size: int | None) -> Estimate:
        """An estimate must pass both Net_K's check of the kernel and the judge's check of the result.

        A tone curve that is not there costs more than one that is missed. So where an estimate without one passes, both
        checks must clearly prefer the other.
        """
        best = None
        blurred = False
        for gamma in GAMMAS:
            found = pyramid.estimate(self, measured, size, gamma)
            verdict = self.verdict(measured, self.under(found.kernel, TRUST, gamma))
            blurred |= verdict.blur > _CLEAR_BLUR
            passed = found.usable and verdict.gain > 0 and verdict.blur > _LEAST_BLUR
            scores = np.array([verdict.gain, found.gain - found.shortfall])
            if passed and (best is None or (scores > best[0] + _MARGIN).all()):
                best = scores, verdict.estimate
        return self.unchanged(size, blurred) if best is None else best[1]

    def known_blur(self, measured: Measurement, kernel: ops.Kernel, centred: bool) -> Estimate:
        """The kernel is always used. A tone curve is added if it is clearly better, and harm is reported."""
        given = super().known_blur(measured, kernel, centred)
        if min(measured.y.shape[:2]) < 4 * _SMALLEST:
            return given
        verdicts = [self.verdict(measured, given._replace(gamma=gamma)) for gamma in GAMMAS]
        best = max(verdicts, key=lambda verdict: verdict.gain - _CLEARLY * (verdict.estimate.gamma != 1))
        facts = {**given.facts, "gamma": best.estimate.gamma}
        turned = self.under(kernel[::-1, ::-1], 1, best.estimate.gamma)
        if self.verdict(measured, turned).gain > best.gain + _CLEARLY:
            return best.estimate._replace(facts=facts | {"outcome": "failed"}, notes=(TURNED,))
        if best.gain < -_CLEARLY:
            return best.estimate._replace(facts=facts | {"outcome": "failed"}, notes=(HARMFUL,))
        return best.estimate._replace(facts=facts)

    def verdict(self, measured: Measurement, estimate: Estimate) -> Verdict:
        width = len(ops.trimmed(estimate.stages[-1], negligible=1e-3))
        canvas = tiles.with_margin(tuple(np.minimum(measured.y.shape[:2], max(248, 2 * width))), width)
        sides = np.minimum(measured.y.shape[:2], canvas.room)
        part = pyramid.shrunk_part(measured.y, pyramid.richest_place(measured.y), sides, 1)
        observation = measured.on_canvases([part], canvas.sides, estimate)
        result = last_image(self, observation, estimate.stages)[0]
        gain, error = _judged(self, observation, result, estimate.stages[-1:])
        slopes = sum(np.mean(np.diff(part.mean(-1), axis=axis) ** 2) for axis in (0, 1))
        return Verdict(estimate, float(gain), float(error / (slopes + 1e-8)))


@CachedJit
def _judged(model: JudgedDeblur, observation: Observation, result: Image, kernel: Kernel) -> tuple[Array, Array]:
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
