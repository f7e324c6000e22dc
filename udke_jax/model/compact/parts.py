"""The parts of the compact model. docs/models.md gives the reason for each departure from the paper."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from udke_jax.degradation.polyphase import to_space
from udke_jax.model.compact import kernel_features, margins, weighted_solve
from udke_jax.model.compact.image_net import TRUNK, Floats, Layers, NetX, gate, wire
from udke_jax.model.compact.kernel_net import FirstKernel, NetK
from udke_jax.model.interface import Model
from udke_jax.model.layers.basic import HypaNet, local_mean
from udke_jax.model.unroll import Hypers, Observation

if TYPE_CHECKING:
    from flax import nnx
    from jaxtyping import Array, Float

    from udke_jax.model.config import ModelConfig
    from udke_jax.model.unroll import Image, Kernel, Weight

DETAIL = 0.06  # A photo's typical local contrast. Dividing by it brings Net_X's input near unit variance.


class Carry(NamedTuple):
    """What one stage hands to the next."""

    canvas: Float[Array, "batch canvas_h canvas_w depth"]
    memory: Float[Array, "batch h w width"]  # From Net_X's last features.


class Compact(Model):
    wraps = False
    pools_crops = True
    centres_kernel = True
    default_passes = 4
    inline_stages = 2
    learns_first_kernel = True
    bounded: ClassVar[bool] = False  # Net_X clips its values, so it can run in 8-bit integers.

    def __init__(self, config: ModelConfig, rngs: nnx.Rngs) -> None:
        c = self.config = config
        self.hypanet_k = HypaNet(c.stages, 2, c.hyper_width, 2, rngs)
        self.hypanet_x = HypaNet(c.stages, 3, c.hyper_width, 2, rngs)
        self.net_k0 = FirstKernel(c.scale, c.kernel_size, c.kernel_width, rngs)
        self.net_k = NetK(c.kernel_size, c.kernel_width, rngs)
        self.net_x = NetX(c.scale, 8, c.widths, c.units, rngs)

    def hypers(self, seen: Observation) -> Hypers:
        noise_features = kernel_features.noise_features(seen)
        alpha_k, beta_k = self.hypanet_k(noise_features)
        alpha_x, beta_x = self.hypanet_x(jnp.concatenate([noise_features, seen.known[:, None]], -1))
        # Roughly the noise's variance over that of the detail which the blur removed.
        wiener = (0.5 + seen.noise**2 + 30 * seen.compression) / (200 * self.config.scale**2)
        # The first stage starts from an interpolation and the others from Net_X's work, so the priors are told.
        later = (np.arange(self.config.stages) > 0)[:, None].astype(np.float32)
        return Hypers(0.1 * jnp.exp(alpha_k), beta_k + 8 * later - 4, wiener * jnp.exp(alpha_x), 3 * beta_x + later)

    def first_image(self, seen: Observation) -> Carry:
        memory = jnp.zeros((*seen.y.shape[:3], self.config.widths[0]), self.config.dtype)
        return Carry(margins.first_canvas(seen.y, self.config.scale, self.centre_grid), memory)

    def first_kernel(self, seen: Observation) -> Kernel:
        return self.net_k0(kernel_features.edge_statistics(seen), kernel_features.conditions(seen))[0]

    def solve_k(self, seen: Observation, x: Carry, kernel: Kernel, alpha: Weight) -> Float[Array, "batch solves k k"]:
        # The kernel loss trains only the kernel networks, so a large patch never needs Net_X's backward pass.
        canvas, kernel = lax.stop_gradient((x.canvas, kernel))
        c = self.config
        return weighted_solve.weighted_solves(seen, canvas, kernel, alpha, c.scale, c.kernel_size, self.centre_grid)

    def refine_k(
        self, seen: Observation, solved: Float[Array, "batch solves k k"], previous: Kernel, beta: Weight
    ) -> Kernel:
        return self.net_k(solved, lax.stop_gradient(previous), kernel_features.conditions(seen), beta)[0]

    def solve_x(self, seen: Observation, x: Carry, kernel: Kernel, alpha: Weight) -> Carry:
        return x._replace(canvas=margins.solve_x(seen.y, x.canvas, kernel, alpha, self.config.scale, self.centre_grid))

    def refine_x(self, seen: Observation, solved: Carry, previous: Carry, kernel: Kernel, beta: Weight) -> Carry:
        ops, (planes, active) = Floats(self.bounded), self.planes(seen, solved.canvas, previous.canvas)
        planes = ops.limit(planes.astype(self.config.dtype), TRUNK)
        update, memory = wire(ops, self.layers(seen, kernel, beta), planes, solved.memory)
        return Carry(self.corrected(solved.canvas, update.astype(jnp.float32) * active), memory)

    def planes(
        self, seen: Observation, solved: margins.Canvas, previous: margins.Canvas
    ) -> tuple[Float[Array, "batch h w planes"], Float[Array, "batch h w 1"]]:
        """Net_X's input, and the share of its output to use."""
        scale, base = self.config.scale, local_mean(seen.y)
        new, old = margins.inside(solved, seen.y), margins.inside(previous, seen.y)
        high = (new - jnp.tile(base, scale**2)) / DETAIL
        # Solve_X's step has only one degree of freedom for each LR pixel, so four of its phases say enough.
        step = 2 * (_four_phases(new, scale) - _four_phases(old, scale)) / DETAIL
        return jnp.concatenate([high, step, 2 * base - 1], -1), gate(high)

    def layers(self, seen: Observation, kernel: Kernel, beta: Weight, extra: Array | float = 0) -> Layers:
        described = _describe_kernel(kernel, self.config.scale)
        conditions = [kernel_features.noise_features(seen), beta[:, None], described, seen.known[:, None]]
        return self.net_x.layers(jnp.concatenate(conditions, -1), extra)

    def corrected(self, canvas: margins.Canvas, update: Float[Array, "batch h w depth"]) -> margins.Canvas:
        return margins.add_inside(canvas, DETAIL / 2 * update)

    def visible(self, seen: Observation, x: Carry) -> Image:
        return to_space(margins.inside(x.canvas, seen.y), self.config.scale)


def _four_phases(deep: Float[Array, "batch h w depth"], scale: int) -> Float[Array, "batch h w 12"]:
    starts = [3 * (scale * p + q) for p in (0, scale // 2) for q in (0, scale // 2)]
    return jnp.concatenate([deep[..., start : start + 3] for start in starts], -1)


def _describe_kernel(kernel: Kernel, scale: int) -> Float[Array, "batch 4"]:
    """Second moments and energy in LR units, which mean the same for a kernel of any support."""
    u, v = (np.indices(kernel.shape[1:], np.float32) - kernel.shape[1] // 2) / scale
    uu, vv, uv = ((kernel * moment).sum((1, 2)) for moment in (u * u, v * v, u * v))
    energy = (kernel**2).sum((1, 2)) * scale**2
    return jnp.stack([2 * (uu + vv) - 2, 3 * (uu - vv), 6 * uv, 1.5 * jnp.log(energy / 0.2)], -1).clip(-6, 6)
