"""The deblurring model's image steps: Solve_X in light, with learned weights, and Net_X in grey levels."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from udke_jax.degradation import tone
from udke_jax.degradation.space_to_depth import to_space
from udke_jax.model.compact.image_net import TRUNK, Floats, NetX, unet_forward
from udke_jax.model.deblur import margins, solve
from udke_jax.model.interface import Model
from udke_jax.model.layers import HypaNet, detached_in_training, local_mean
from udke_jax.model.unroll import Hypers, Image, Kernel, Observation, Weight
from udke_jax.operators.blur import Blur

_CONTRAST = 0.025  # A photo's typical local contrast.
_DARK = 0.08  # Added to a level for its slope, since light leaks into the shadows under any error.
_CLIPPED = 0.02  # The weight of a clipped sample, before Net_X's say.
_OPS = Floats(bounded=True)


class Carry(NamedTuple):
    image: Image
    memory: Float[Array, "batch half_h half_w depth"]  # From Net_X's last features.


class ImageSteps(Model):
    """`observation.known` is the trust in the kernel, from 0 for a poor estimate to 1 for a measured one."""

    hypanet_x: HypaNet
    net_x: NetX
    # From Net_X's features to the prior's variance and the samples' weights, and from the residual back to them.
    net_w: nnx.Dict

    def hypers(self, observation: Observation) -> Hypers:
        """The betas are the stages' numbers, from -1 to 1."""
        stage = jnp.zeros_like(observation.noise) + np.linspace(-1, 1, self.config.stages, dtype=np.float32)[:, None]
        variance = 0.6 + observation.noise**2 + 30 * observation.compression
        doubt = 12 * (1 - observation.known) ** 2
        learned = self.hypanet_x(_conditioning(observation))[0]
        alpha = (variance + doubt) / 500 * jnp.exp(stage + 3 * learned)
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
        detail = new - jnp.tile(base, 4)
        removed = (new - y).reshape(*new.shape[:3], 4, -1).mean(4)
        energy = local_mean(local_mean((detail**2).mean(-1, keepdims=True))) / _CONTRAST**2
        log_contrast = 0.35 * jnp.log(energy + 0.01)
        unit = _CONTRAST * jnp.exp(log_contrast)
        inside = margins.inside(observation)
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


def _conditioning(observation: Observation) -> Float[Array, "batch 3"]:
    return jnp.stack(
        [jnp.log(observation.noise + 0.5) - 0.7, 4 * observation.compression, 2 * observation.known - 1], -1
    )
