"""The parts of the compact model. docs/models.md gives the reason for each departure from the paper."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import lax

from udke_jax.degradation.space_to_depth import to_space
from udke_jax.kernels.ops import resized
from udke_jax.model.compact import features, radial_basis, solve_k, solve_x
from udke_jax.model.compact.image_net import CONTEXT, TRUNK, Floats, Layers, NetX, unet_forward
from udke_jax.model.compact.kernel_net import MLP, AttentionPool, FirstKernel, NetK
from udke_jax.model.interface import Hints, Model
from udke_jax.model.layers.basic import HypaNet, local_mean
from udke_jax.model.unroll import Hypers, Observation

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from udke_jax.model.compact.solve_x import Canvas
    from udke_jax.model.config import ModelConfig
    from udke_jax.model.unroll import Image, Kernel, Weight

_CONTRAST = 0.025  # A photo's typical local contrast.
_SUMMARY = features.SPECTRA + AttentionPool.OUTPUTS
_RINGS = len(radial_basis.RINGS)


class Carry(NamedTuple):
    """What one stage hands to the next."""

    canvas: Canvas
    memory: Float[Array, "batch h w width"]  # From Net_X's last features.


class Compact(Model):
    HINTS = Hints("photo", "pooled", True, border=0, halo=8, sees_grain=True, spares_overlays=True, grain_as_noise=0.5)
    centre_grid = True
    inline_stages = 2
    bounded: ClassVar[bool] = True  # Net_X clips its values, so it can run in 8-bit integers.

    def __init__(self, config: ModelConfig, rngs: nnx.Rngs) -> None:
        c = self.config = config
        self.hypanet_k = HypaNet(c.stages, 2, c.hyper_width, 2, rngs)
        self.hypanet_x = HypaNet(c.stages, 3 + _SUMMARY, c.hyper_width, 1, rngs)
        self.net_k0: Any = FirstKernel(c.scale, c.kernel_size, c.kernel_width, _SUMMARY, rngs)
        self.net_k: Any = NetK(c.kernel_size, c.kernel_width, rngs, _SUMMARY + _RINGS)
        # One network for the first stage, which starts from an interpolation, and one for the others.
        inputs = 7 + _RINGS + CONTEXT
        self.net_x: Any = nnx.Dict(
            summary=MLP(_SUMMARY, CONTEXT, rngs),
            first=NetX(c.scale, inputs, c.widths, c.units, rngs, planes=17),
            later=NetX(c.scale, inputs, c.widths, c.units, rngs, planes=17),
        )

    @property
    def stage_kernel_size(self) -> int:
        """The negative lobes reach an LR pixel beyond the non-negative part."""
        return self.config.kernel_size + 2 * self.config.scale

    def reported(self, kernels: Any) -> Any:
        core = resized(kernels, self.config.kernel_size).clip(0)
        return core / core.sum((-2, -1), keepdims=True)

    def survey(self, y: Any) -> Any:
        sums = self.net_k0.pool.weighted_sums(features.local_moments(y))
        return y.__array_namespace__().concatenate([features.block_spectra(y), sums], -1)

    def summary(self, seen: Observation) -> Float[Array, "batch n"]:
        """What every network is told about the whole picture."""
        spectra, sums = jnp.split(jnp.asarray(seen.survey), [features.SPECTRA], -1)
        return jnp.concatenate([spectra, AttentionPool.means(sums)], -1)

    def hypers(self, seen: Observation) -> Hypers:
        """The stage's own Net_X takes the place of beta_x."""
        told = jnp.concatenate([features.noise_features(seen), seen.known[:, None], self.summary(seen)], -1)
        alpha_x = wiener_weight(seen, self.config.scale) * jnp.exp(4 * jnp.tanh(self.hypanet_x(told)[0] / 4))
        nets = [self.net_x.first, *[self.net_x.later] * (self.config.stages - 1)]
        return Hypers(*self.kernel_hypers(seen), alpha_x, jax.tree.map(lambda *weights: jnp.stack(weights), *nets))

    def kernel_hypers(self, seen: Observation) -> tuple[Array, Array]:
        alpha, beta = self.hypanet_k(features.noise_features(seen))
        later = (np.arange(self.config.stages) > 0)[:, None].astype(np.float32)
        return 0.1 * jnp.exp(alpha), beta + 8 * later - 4

    def pixel_weights(self, seen: Observation) -> Float[Array, "batch h w 1"] | float:
        """How far each pixel counts toward the kernel."""
        return features.away_from_lights(seen)

    def first_image(self, seen: Observation) -> Carry:
        memory = jnp.zeros((*seen.y.shape[:3], self.config.widths[0]), self.config.dtype)
        return Carry(solve_x.first_canvas(seen.y, self.config.scale, self.centre_grid), memory)

    def first_kernel(self, seen: Observation) -> Kernel:
        net, summary = self.net_k0, self.summary(seen)
        statistics = features.edge_statistics(seen, self.pixel_weights(seen))
        core, hidden = net(statistics, features.conditions(seen), net.survey(summary))
        return radial_basis.with_lobes(core, net.lobes(hidden, summary), self.config.scale)

    def solve_k(self, seen: Observation, x: Carry, kernel: Kernel, alpha: Weight) -> Float[Array, "batch solves k k"]:
        # The kernel loss trains only the kernel networks, so a large patch never needs Net_X's backward pass.
        (canvas, kernel), c = lax.stop_gradient((x.canvas, kernel)), self.config
        weights = self.pixel_weights(seen)
        return solve_k.weighted_solves(seen, canvas, kernel, alpha, c.scale, c.kernel_size, self.centre_grid, weights)

    def refine_k(
        self, seen: Observation, solved: Float[Array, "batch solves k k"], previous: Kernel, beta: Weight
    ) -> Kernel:
        """The non-negative middle keeps its share of the sum."""
        net, previous, scale = self.net_k, lax.stop_gradient(previous), self.config.scale
        middle, told = (
            resized(previous, self.config.kernel_size),
            (self.summary(seen), radial_basis.mtf(previous, scale)),
        )
        core, share = self.reported(previous), middle.clip(0).sum((1, 2), keepdims=True)
        changed, hidden = net(
            solved + (core - middle)[:, None], core, features.conditions(seen), beta, net.survey(*told)
        )
        return previous + radial_basis.with_lobes(share * (changed - core), net.lobes(hidden, *told) / 2, scale)

    def solve_x(self, seen: Observation, x: Carry, kernel: Kernel, alpha: Weight) -> Carry:
        return x._replace(canvas=solve_x.solve_x(seen.y, x.canvas, kernel, alpha, self.config.scale, self.centre_grid))

    def refine_x(self, seen: Observation, solved: Carry, previous: Carry, kernel: Kernel, beta: Any) -> Carry:
        ops, (planes, gain) = Floats(self.bounded), self.planes(seen, solved.canvas, previous.canvas)
        planes = ops.limit(planes.astype(self.config.dtype), TRUNK)
        update, memory = unet_forward(ops, self.layers(seen, kernel, beta), planes, solved.memory)
        return Carry(solve_x.add_inside(solved.canvas, update.astype(jnp.float32) * gain), memory)

    def planes(
        self, seen: Observation, solved: Canvas, previous: Canvas
    ) -> tuple[Float[Array, "batch h w planes"], Float[Array, "batch h w 1"]]:
        """Net_X's input, and the gain of its output. Both follow the local contrast, so 8 bits suit every part."""
        base = local_mean(seen.y)
        energy = local_mean(local_mean(features.grey((seen.y - base) ** 2))) / _CONTRAST**2
        log_contrast = 0.35 * jnp.log(energy + 0.01)
        unit, clipped = _CONTRAST * jnp.exp(log_contrast), features.clipped(seen.y)
        high, step = detail_and_step(seen.y, base, solved, previous, self.config.scale)
        planes = jnp.concatenate([high / (2 * unit), step / unit, log_contrast, 2 * clipped, 2 * base - 1], -1)
        return planes, 0.6 * unit * energy / (energy + 1e-5)  # On perfectly flat ground, the biases must not tint.

    def layers(self, seen: Observation, kernel: Kernel, beta: Any) -> Layers:
        scale = self.config.scale
        told = [features.noise_features(seen), seen.known[:, None], features.kernel_moments(kernel, scale)]
        told += [radial_basis.mtf(kernel, scale), self.net_x.summary(self.summary(seen))]
        return beta.layers(jnp.concatenate(told, -1))

    def visible(self, seen: Observation, x: Carry) -> Image:
        scale = self.config.scale
        low, high = (jnp.tile(v, scale**2) for v in features.bounds_from_clipping(seen.y))
        return to_space(solve_x.inside(x.canvas, seen.y).clip(low, high), scale)


def wiener_weight(seen: Observation, scale: int) -> Weight:
    """Roughly the noise's variance over that of the detail which the blur removed."""
    return (0.5 + seen.noise**2 + 30 * seen.compression) / (200 * scale**2)


def detail_and_step(
    y: Image, base: Image, solved: Canvas, previous: Canvas, scale: int
) -> tuple[Float[Array, "batch h w depth"], Float[Array, "batch h w 12"]]:
    """Solve_X's result less `base`, and its step. That has one unknown an LR pixel, so four phases say enough."""
    new, old = solve_x.inside(solved, y), solve_x.inside(previous, y)
    starts = [3 * (scale * p + q) for p in (0, scale // 2) for q in (0, scale // 2)]
    step = jnp.concatenate([new[..., at : at + 3] - old[..., at : at + 3] for at in starts], -1)
    return new - jnp.tile(base, scale**2), step
