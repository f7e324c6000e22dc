"""The parts of the compact model. docs/models.md gives the reason for each departure from the paper."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from udke_jax.degradation.space_to_depth import to_space
from udke_jax.estimators import crops
from udke_jax.kernels.ops import resized
from udke_jax.model.compact import features, kernel_net, solves
from udke_jax.model.compact.image_net import CONTEXT, TRUNK, Floats, Layers, NetX, unet_forward
from udke_jax.model.compact.int8 import Int8Restorer
from udke_jax.model.compact.kernel_net import MLP, AttentionPool, FirstKernel, NetK
from udke_jax.model.compact.solves import Canvas
from udke_jax.model.config import ModelConfig
from udke_jax.model.interface import Estimate, Hints, Measurement, Model, Picture
from udke_jax.model.layers import HypaNet, activations, detached_in_training, local_mean
from udke_jax.model.programs import TileRestorer, accelerators
from udke_jax.model.unroll import Hypers, Image, Kernel, Observation, Weight, stacked

_CONTRAST = 0.025  # A photo's typical local contrast.
_SUMMARY = features.SPECTRA + AttentionPool.OUTPUTS
_RINGS = len(kernel_net.RINGS)


class Carry(NamedTuple):
    """What one stage hands to the next."""

    canvas: Canvas
    memory: Float[Array, "batch h w width"]  # From Net_X's last features.


class Compact(Model):
    HINTS = Hints(border=0, halo=8)
    grain_as_noise: ClassVar[float | None] = 0.5  # It finds grain in the spectra, but some would pass for texture.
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

    def summary(self, observation: Observation) -> Float[Array, "batch n"]:
        """What every network gets to know about the whole picture."""
        spectra, sums = jnp.split(jnp.asarray(observation.survey), [features.SPECTRA], -1)
        return jnp.concatenate([spectra, AttentionPool.means(sums)], -1)

    def hypers(self, observation: Observation) -> Hypers:
        """The stage's own Net_X takes the place of beta_x."""
        conditioning = jnp.concatenate(
            [features.noise_features(observation), observation.known[:, None], self.summary(observation)], -1
        )
        alpha_x = wiener_weight(observation, self.config.scale) * jnp.exp(
            4 * jnp.tanh(self.hypanet_x(conditioning)[0] / 4)
        )
        nets = [self.net_x.first, *[self.net_x.later] * (self.config.stages - 1)]
        return Hypers(*self.kernel_hypers(observation), alpha_x, stacked(nets))

    def kernel_hypers(self, observation: Observation) -> tuple[Array, Array]:
        alpha, beta = self.hypanet_k(features.noise_features(observation))
        later = (np.arange(self.config.stages) > 0)[:, None].astype(np.float32)
        return 0.1 * jnp.exp(alpha), beta + 8 * later - 4

    def pixel_weights(self, observation: Observation) -> Float[Array, "batch h w 1"] | float:
        """How far each pixel counts toward the kernel."""
        return features.away_from_highlights(observation)

    def first_image(self, observation: Observation) -> Carry:
        memory = jnp.zeros((*observation.y.shape[:3], self.config.widths[0]), observation.y.dtype)
        memory = activations(memory, self.config.dtype)
        return Carry(solves.first_canvas(observation.y, self.config.scale, self.centre_grid), memory)

    def first_kernel(self, observation: Observation) -> Kernel:
        net = self.net_k0
        summary = self.summary(observation)
        statistics = features.edge_statistics(observation, self.pixel_weights(observation))
        core, hidden = net(statistics, features.conditions(observation), net.survey(summary))
        return kernel_net.with_lobes(core, net.lobes(hidden, summary), self.config.scale)

    def solve_k(
        self, observation: Observation, x: Carry, kernel: Kernel, alpha: Weight
    ) -> Float[Array, "batch solves k k"]:
        # The kernel loss trains only the kernel networks, so a large patch never needs Net_X's backward pass.
        canvas, kernel = detached_in_training((x.canvas, kernel))
        c = self.config
        weights = self.pixel_weights(observation)
        return solves.weighted_solves(
            observation, canvas, kernel, alpha, c.scale, c.kernel_size, self.centre_grid, weights
        )

    def refine_k(
        self, observation: Observation, solved: Float[Array, "batch solves k k"], previous: Kernel, beta: Weight
    ) -> Kernel:
        """The non-negative middle keeps its share of the sum."""
        net, scale = self.net_k, self.config.scale
        previous = detached_in_training(previous)
        middle = resized(previous, self.config.kernel_size)
        conditioning = self.summary(observation), kernel_net.mtf(previous, scale)
        core = self.reported(previous)
        share = middle.clip(0).sum((1, 2), keepdims=True)
        changed, hidden = net(
            solved + (core - middle)[:, None], core, features.conditions(observation), beta, net.survey(*conditioning)
        )
        return previous + kernel_net.with_lobes(share * (changed - core), net.lobes(hidden, *conditioning) / 2, scale)

    def solve_x(self, observation: Observation, x: Carry, kernel: Kernel, alpha: Weight) -> Carry:
        return x._replace(
            canvas=solves.solve_x(observation.y, x.canvas, kernel, alpha, self.config.scale, self.centre_grid)
        )

    def refine_x(self, observation: Observation, solved: Carry, previous: Carry, kernel: Kernel, beta: Any) -> Carry:
        ops = Floats(self.bounded)
        planes, gain = self.planes(observation, solved.canvas, previous.canvas)
        planes = ops.limit(activations(planes, self.config.dtype), TRUNK)
        update, memory = unet_forward(ops, self.layers(observation, kernel, beta), planes, solved.memory)
        return Carry(solves.add_inside(solved.canvas, update.astype(gain.dtype) * gain), memory)

    def planes(
        self, observation: Observation, solved: Canvas, previous: Canvas
    ) -> tuple[Float[Array, "batch h w planes"], Float[Array, "batch h w 1"]]:
        """Net_X's input, and the gain of its output. Both follow the local contrast, so 8 bits suit every part."""
        base = local_mean(observation.y)
        energy = local_mean(local_mean(features.grey((observation.y - base) ** 2))) / _CONTRAST**2
        log_contrast = 0.35 * jnp.log(energy + 0.01)
        unit = _CONTRAST * jnp.exp(log_contrast)
        clipped = features.clipped(observation.y)
        high, step = detail_and_step(observation.y, base, solved, previous, self.config.scale)
        planes = jnp.concatenate([high / (2 * unit), step / unit, log_contrast, 2 * clipped, 2 * base - 1], -1)
        return planes, 0.6 * unit * energy / (energy + 1e-5)  # On a perfectly flat area, the biases must not tint.

    def layers(self, observation: Observation, kernel: Kernel, beta: Any) -> Layers:
        scale = self.config.scale
        conditioning = [
            features.noise_features(observation),
            observation.known[:, None],
            features.kernel_moments(kernel, scale),
        ]
        conditioning += [kernel_net.mtf(kernel, scale), self.net_x.summary(self.summary(observation))]
        return beta.layers(jnp.concatenate(conditioning, -1))

    def visible(self, observation: Observation, x: Carry) -> Image:
        scale = self.config.scale
        low, high = (jnp.tile(v, scale**2) for v in features.bounds_from_clipping(observation.y))
        return to_space(solves.inside(x.canvas, observation.y).clip(low, high), scale)

    def measure_picture(self, y: Picture, noise: float, compression: float) -> Measurement:
        return self.measure_beside_overlays(y, noise, compression)

    def kernel_crops(self, y: Picture) -> Float[np.ndarray, "count rows columns c"]:
        return crops.pooled(y)

    def centre_estimate(self, estimate: Estimate) -> Estimate:
        return estimate  # It was trained on centred kernels alone.

    def tile_restorer(self, sides: tuple[int, ...], integers: bool) -> TileRestorer:
        halvable = not any(side % 2 ** (len(self.config.widths) - 1) for side in sides)
        if integers and self.bounded and halvable and not accelerators():
            return Int8Restorer(self)
        return super().tile_restorer(sides, integers)


def wiener_weight(observation: Observation, scale: int) -> Weight:
    """Roughly the noise's variance over that of the detail which the blur removed."""
    return (0.5 + observation.noise**2 + 30 * observation.compression) / (200 * scale**2)


def detail_and_step(
    y: Image, base: Image, solved: Canvas, previous: Canvas, scale: int
) -> tuple[Float[Array, "batch h w depth"], Float[Array, "batch h w 12"]]:
    """Solve_X's result less `base`, and its step. That has one unknown an LR pixel, so four phases say enough."""
    new = solves.inside(solved, y)
    old = solves.inside(previous, y)
    starts = [3 * (scale * p + q) for p in (0, scale // 2) for q in (0, scale // 2)]
    step = jnp.concatenate([new[..., at : at + 3] - old[..., at : at + 3] for at in starts], -1)
    return new - jnp.tile(base, scale**2), step
