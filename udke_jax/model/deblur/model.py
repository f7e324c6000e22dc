"""The deblurring model: an estimator for the kernel, and the image steps that restore a picture under it."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from udke_jax.degradation.space_to_depth import to_space
from udke_jax.model.compact.image_net import TRUNK, Floats, NetX, unet_forward
from udke_jax.model.deblur import margins
from udke_jax.model.deblur.estimator import Estimator, spot
from udke_jax.model.interface import Hints, Model
from udke_jax.model.layers.basic import HypaNet, local_mean
from udke_jax.model.unroll import Hypers
from udke_jax.solvers.image import solve_x

if TYPE_CHECKING:
    from flax import nnx
    from jaxtyping import Array, Float

    from udke_jax.model.config import ModelConfig
    from udke_jax.model.unroll import Image, Kernel, Observation, Weight

_CONTRAST = 0.025  # A photo's typical local contrast.
_OPS = Floats(bounded=True)


class Carry(NamedTuple):
    image: Image
    memory: Float[Array, "batch half_h half_w depth"]  # From Net_X's last features.


class Deblur(Model):
    """`seen.known` is the trust in the kernel, from 0 for a poor estimate to 1 for a measured one."""

    HINTS = Hints("deblur", centres_kernel=True, border=0, deblurs=True, trust=0.6)
    kernel_first = False

    def __init__(self, config: ModelConfig, rngs: nnx.Rngs) -> None:
        if config.scale != 1:
            raise ValueError(f"model.scale is {config.scale}, but the deblur variant keeps the size; set it to 1")
        c = self.config = config
        self.net_k0 = Estimator(c, rngs)
        self.hypanet_x = HypaNet(c.stages, 3, c.hyper_width, 1, rngs)
        self.net_x = NetX(2, 6, c.widths, c.units, rngs, planes=20)

    def hypers(self, seen: Observation) -> Hypers:
        """The betas are the stages' numbers, from -1 to 1."""
        stage = jnp.zeros_like(seen.noise) + np.linspace(-1, 1, self.config.stages, dtype=np.float32)[:, None]
        variance = 0.6 + seen.noise**2 + 30 * seen.compression
        alpha = (variance + 12 * (1 - seen.known) ** 2) / 500 * jnp.exp(stage + 3 * self.hypanet_x(_told(seen))[0])
        return Hypers(stage, stage, alpha, stage)

    def first_image(self, seen: Observation) -> Carry:
        batch, h, w, _ = seen.y.shape
        return Carry(margins.bridged(seen), jnp.zeros((batch, -(-h // 2), -(-w // 2), self.config.widths[0])))

    def first_kernel(self, seen: Observation) -> Kernel:
        """From one level, which reaches a blur of a few pixels. `inference.pyramid` reaches wider ones."""
        side = min(self.config.kernel_size, (min(seen.y.shape[1:3]) - 1) | 1)
        return self.net_k0(seen, jnp.broadcast_to(spot(side), (len(seen.y), side, side)), 0).kernel[-1]

    def solve_k(self, seen: Observation, x: Carry, kernel: Kernel, alpha: Weight) -> Kernel:
        """The estimator has taken all of the kernel steps."""
        return kernel

    def refine_k(self, seen: Observation, solved: Kernel, previous: Kernel, beta: Weight) -> Kernel:
        return solved

    def solve_x(self, seen: Observation, x: Carry, kernel: Kernel, alpha: Weight) -> Carry:
        weights = margins.weights(seen, lax.stop_gradient(x.image), kernel)
        return x._replace(image=solve_x(seen.y, x.image, kernel, alpha, 1, weights=weights))

    def refine_x(self, seen: Observation, solved: Carry, previous: Carry, kernel: Kernel, beta: Weight) -> Carry:
        """Net_X works on the space-to-depth picture, in units of the local contrast."""
        new, old, y = (_OPS.to_depth(v) for v in (solved.image, previous.image, margins.bridged(seen)))
        base = local_mean(new.reshape(*new.shape[:3], 4, -1).mean(3))
        detail, removed = new - jnp.tile(base, 4), (new - y).reshape(*new.shape[:3], 4, -1).mean(4)
        energy = local_mean(local_mean((detail**2).mean(-1, keepdims=True))) / _CONTRAST**2
        log_contrast = 0.35 * jnp.log(energy + 0.01)
        unit, inside = _CONTRAST * jnp.exp(log_contrast), margins.inside(seen)
        masks = (_OPS.to_depth(2.0 * mask).mean(-1, keepdims=True) for mask in (margins.clipped(seen), ~inside))
        planes = [detail / (2 * unit), (new - old) / unit, removed / (2 * unit), log_contrast, *masks]
        stack = _OPS.limit(jnp.concatenate([*planes, 2 * base.mean(-1, keepdims=True) - 1], -1), TRUNK)
        layers = self.net_x.layers(jnp.concatenate([_told(seen), beta[:, None], _spread(kernel)], -1))
        update, memory = unet_forward(_OPS, layers, stack, solved.memory)
        gain = 0.6 * unit * energy / (energy + 1e-5)  # On perfectly flat ground, the biases must not tint.
        h, w = seen.y.shape[1:3]
        return Carry(solved.image + to_space(gain * update, 2)[:, :h, :w], memory)

    def visible(self, seen: Observation, x: Carry) -> Image:
        return x.image


def _told(seen: Observation) -> Float[Array, "batch 3"]:
    return jnp.stack([jnp.log(seen.noise + 0.5) - 0.7, 4 * seen.compression, 2 * seen.known - 1], -1)


def _spread(kernel: Kernel) -> Float[Array, "batch 2"]:
    """The logarithms of its mean squared radius and of its area, scaled to about -1 to 1."""
    radius2 = ((np.indices(kernel.shape[1:], np.float32) - kernel.shape[1] // 2) ** 2).sum(0)
    reach, area = (jnp.abs(kernel) * radius2).sum((1, 2)), 1 / (kernel**2).sum((1, 2))
    return jnp.stack([jnp.log1p(reach) / 1.5 - 1.5, jnp.log(area) / 1.5 - 2], -1)
