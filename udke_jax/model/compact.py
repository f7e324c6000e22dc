"""The parts of the compact model. docs/models.md gives the reason for each departure from the paper."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import lax

from udke_jax.degradation.resample import bicubic
from udke_jax.model import border, evidence
from udke_jax.model.compact_image import NetX
from udke_jax.model.compact_kernel import FirstKernel, NetK
from udke_jax.model.layers import HypaNet, local_mean, repeat
from udke_jax.model.unroll import Hypers, Model, Observation

if TYPE_CHECKING:
    from flax import nnx
    from jaxtyping import Array, Float

    from udke_jax.model.config import ModelConfig
    from udke_jax.model.unroll import Image, Kernel, Weight

DETAIL = 0.06  # A photo's typical local contrast. Dividing by it brings Net_X's input near unit variance.


class Compact(Model):
    wraps = False
    learns_first_kernel = True

    def __init__(self, config: ModelConfig, rngs: nnx.Rngs) -> None:
        c = self.config = config
        self.hypanet_k = HypaNet(c.stages, 2, c.hyper_width, 2, rngs)
        self.hypanet_x = HypaNet(c.stages, 2, c.hyper_width, 2, rngs)
        self.net_k0 = FirstKernel(c.scale, c.kernel_size, c.kernel_width, rngs)
        self.net_k = NetK(c.kernel_size, c.kernel_width, rngs)
        self.net_x = NetX(c.scale, 6, 7, c.widths, c.units, c.dtype, rngs)

    def hypers(self, seen: Observation) -> Hypers:
        damage = evidence.damage(seen)
        (alpha_k, beta_k), (alpha_x, beta_x) = self.hypanet_k(damage), self.hypanet_x(damage)
        # Roughly the noise's variance over that of the detail which the blur removed.
        wiener = (0.5 + seen.noise**2 + 30 * seen.compression) / (200 * self.config.scale**2)
        # The first stage starts from an interpolation and the others from Net_X's work, so the priors are told.
        later = (np.arange(self.config.stages) > 0)[:, None].astype(np.float32)
        # A known kernel lets Solve_X fit more tightly, and Net_X trust it more.
        alpha_x, beta_x = alpha_x - 0.5 * seen.known, 3 * beta_x + later + 1.5 * seen.known
        return Hypers(0.1 * jnp.exp(alpha_k), beta_k + 8 * later - 4, wiener * jnp.exp(alpha_x), beta_x)

    def first_image(self, seen: Observation) -> Image:
        return bicubic(border.extend(seen.y), self.config.scale)

    def first_kernel(self, seen: Observation) -> Kernel:
        return self.net_k0(evidence.edge_statistics(seen), evidence.conditions(seen))

    def solve_k(self, seen: Observation, x: Image, kernel: Kernel, alpha: Weight) -> Float[Array, "batch solves k k"]:
        # The kernel loss trains only the kernel networks, so a large patch never needs Net_X's backward pass.
        sharp, kernel = lax.stop_gradient((self.visible(seen, x), kernel))
        return evidence.weighted_solves(seen, sharp, kernel, alpha, self.config.scale)

    def refine_k(
        self, seen: Observation, solved: Float[Array, "batch solves k k"], previous: Kernel, beta: Weight
    ) -> Kernel:
        return self.net_k(solved, lax.stop_gradient(previous), evidence.conditions(seen), beta)

    def solve_x(self, seen: Observation, x: Image, kernel: Kernel, alpha: Weight) -> Image:
        return border.solve_x(seen.y, x, kernel, alpha, self.config.scale)

    def refine_x(self, seen: Observation, solved: Image, previous: Image, kernel: Kernel, beta: Weight) -> Image:
        scale, base = self.config.scale, local_mean(seen.y)
        new, old = self.visible(seen, solved), self.visible(seen, previous)
        high = jnp.concatenate([new - repeat(base, scale), 2 * (new - old)], -1) / DETAIL
        features = jnp.concatenate([evidence.damage(seen), beta[:, None], _describe_kernel(kernel, scale)], -1)
        return border.add_inside(solved, DETAIL / 2 * self.net_x(high, 2 * base - 1, features), scale)

    def visible(self, seen: Observation, x: Image) -> Image:
        return border.inside(x, seen.y, self.config.scale)


def _describe_kernel(kernel: Kernel, scale: int) -> Float[Array, "batch 4"]:
    """Second moments and energy in LR units, which mean the same for a kernel of any support."""
    u, v = (np.indices(kernel.shape[1:], np.float32) - kernel.shape[1] // 2) / scale
    uu, vv, uv = ((kernel * moment).sum((1, 2)) for moment in (u * u, v * v, u * v))
    energy = (kernel**2).sum((1, 2)) * scale**2
    return jnp.stack([2 * (uu + vv) - 2, 3 * (uu - vv), 6 * uv, 1.5 * jnp.log(energy / 0.2)], -1).clip(-6, 6)
