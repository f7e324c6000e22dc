"""The deblurring model: an estimator for the kernel, and the image steps that restore a picture under it."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from udke_jax.degradation.space_to_depth import to_space
from udke_jax.kernels import ops
from udke_jax.model import tiles
from udke_jax.model.compact.image_net import TRUNK, Floats, NetX, unet_forward
from udke_jax.model.config import ModelConfig
from udke_jax.model.deblur import margins, pyramid
from udke_jax.model.deblur.estimator import Estimator, widest_blur
from udke_jax.model.interface import Estimate, Measurement, Model
from udke_jax.model.layers import HypaNet, detached_in_training, local_mean
from udke_jax.model.unroll import Hypers, Image, Kernel, Observation, Weight
from udke_jax.operators.blur import Blur

_CONTRAST = 0.025  # A photo's typical local contrast.
_TRUST = 0.6  # In its own estimates.
NOT_FOUND = "no blur could be found with confidence, so only noise was removed"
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
            observation = dataclasses.replace(observation, known=observation.known + _TRUST)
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
        weights = margins.weights(observation, detached_in_training(x.image), kernel)
        return x._replace(
            image=Blur(kernel, 1, weights=weights).solve_x(observation.y, x.image, alpha, floor_alpha=True)
        )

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
        layers = self.net_x.layers(jnp.concatenate([_conditioning(observation), beta[:, None], _spread(kernel)], -1))
        update, memory = unet_forward(_OPS, layers, stack, solved.memory)
        gain = 0.6 * unit * energy / (energy + 1e-5)  # On a perfectly flat area, the biases must not tint.
        h, w = observation.y.shape[1:3]
        return Carry(solved.image + to_space(gain * update, 2)[:, :h, :w], memory)

    def visible(self, observation: Observation, x: Carry) -> Image:
        return x.image

    def estimate_blur(self, measured: Measurement, size: int | None, centred: bool, periodic: bool) -> Estimate:
        kernel = pyramid.estimate(self, measured, size)
        estimate = self.known_blur(_no_blur(size or 3) if kernel is None else kernel, centred=True)
        estimate = estimate._replace(known=_TRUST, history=np.stack([estimate.kernel] * (self.config.stages + 1)))
        return estimate._replace(notes=(NOT_FOUND,), facts={"fallback": "input"}) if kernel is None else estimate

    def known_blur(self, kernel: ops.Kernel, centred: bool) -> Estimate:
        facts = {"fallback": None}
        if not centred:
            return super().known_blur(kernel, centred)._replace(facts=facts)
        # Interpolation would thicken a thin trail, so the kernel moves by whole pixels, and the result by the rest.
        rolled = ops.roughly_centred(kernel)
        middle = ops.centre(kernel)
        middle = ops.resized(middle, max(len(kernel), len(ops.trimmed(middle, negligible=1e-4))))
        return Estimate(middle / middle.sum(), self.at_every_stage(rolled), 1, -ops.centroid(rolled), facts=facts)

    def tile_canvas(self, shape: tuple[int, ...], blur: int | None, tile: int, periodic: bool) -> tiles.Canvas | None:
        return None if blur is None else tiles.with_margin(shape, blur)


def _no_blur(size: int) -> ops.Kernel:
    return np.pad(np.ones((1, 1)), size // 2)


def _conditioning(observation: Observation) -> Float[Array, "batch 3"]:
    return jnp.stack(
        [jnp.log(observation.noise + 0.5) - 0.7, 4 * observation.compression, 2 * observation.known - 1], -1
    )


def _spread(kernel: Kernel) -> Float[Array, "batch 2"]:
    """The logarithms of its mean squared radius and of its area, scaled to about -1 to 1."""
    radius2 = ((np.indices(kernel.shape[1:], np.float32) - kernel.shape[1] // 2) ** 2).sum(0)
    reach, area = (jnp.abs(kernel) * radius2).sum((1, 2)), 1 / (kernel**2).sum((1, 2))
    return jnp.stack([jnp.log1p(reach) / 1.5 - 1.5, jnp.log(area) / 1.5 - 2], -1)
