"""The compact model's "photo" and "plain" parametrisations, which stored files have, as changes to the staged one."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from udke_jax.degradation.space_to_depth import to_space
from udke_jax.model.compact import features, kernel_net
from udke_jax.model.compact.image_net import CONTEXT, Layers, NetX
from udke_jax.model.compact.kernel_net import MLP, KernelHead, NetK, as_distribution
from udke_jax.model.compact.model import Carry, Compact, detail_and_step, wiener_weight
from udke_jax.model.compact.solves import Canvas, inside
from udke_jax.model.config import ModelConfig
from udke_jax.model.interface import Hints, Measurement, Model, Picture
from udke_jax.model.layers import HypaNet, detached_in_training, local_mean
from udke_jax.model.unroll import Hypers, Image, Kernel, Observation, Weight

DETAIL = 0.06  # A photo's typical local contrast. Dividing by it brings Net_X's input near unit variance.


class _FirstKernel(nnx.Module):
    def __init__(self, scale: int, size: int, width: int, rngs: nnx.Rngs) -> None:
        self.scale = scale
        self.head = KernelHead(features.STATISTICS + features.CONDITIONS, width, size, rngs)

    def __call__(self, statistics: Array, conditions: Array, extra: Array | float = 0) -> tuple[Kernel, Array]:
        logits, hidden = self.head(jnp.concatenate([statistics, 4 * conditions], -1), extra)
        return as_distribution(logits, self.scale), hidden


class _SharedNetX(Compact):
    """One Net_X for all stages, which reads the picture at a fixed contrast."""

    def __init__(self, config: ModelConfig, rngs: nnx.Rngs) -> None:
        c = self.config = config
        self.hypanet_k = HypaNet(c.stages, 2, c.hyper_width, 2, rngs)
        self.hypanet_x = HypaNet(c.stages, 3, c.hyper_width, 2, rngs)
        self.net_k0 = _FirstKernel(c.scale, c.kernel_size, c.kernel_width, rngs)
        self.net_k = NetK(c.kernel_size, c.kernel_width, rngs)
        self.net_x = NetX(c.scale, 8, c.widths, c.units, rngs, planes=15)

    def hypers(self, observation: Observation) -> Hypers:
        alpha, beta = self.hypanet_x(
            jnp.concatenate([features.noise_features(observation), observation.known[:, None]], -1)
        )
        later = (np.arange(self.config.stages) > 0)[:, None].astype(np.float32)
        alpha = wiener_weight(observation, self.config.scale) * jnp.exp(alpha)
        return Hypers(*self.kernel_hypers(observation), alpha, 3 * beta + later)

    def pixel_weights(self, observation: Observation) -> float:
        return 1

    def planes(self, observation: Observation, solved: Canvas, previous: Canvas) -> tuple[Array, Array]:
        base = local_mean(observation.y)
        high, step = (v / DETAIL for v in detail_and_step(observation.y, base, solved, previous, self.config.scale))
        activity = (
            detached_in_training(local_mean(jnp.einsum("bhwc,bhwc->bhw", high, high)[..., None])) / high.shape[-1]
        )
        return jnp.concatenate([high, 2 * step, 2 * base - 1], -1), DETAIL / 2 * activity / (activity + 1e-6)

    def layers(self, observation: Observation, kernel: Kernel, beta: Weight, extra: Array | float = 0) -> Layers:
        moments = features.kernel_moments(kernel, self.config.scale)
        conditioning = [features.noise_features(observation), beta[:, None], moments, observation.known[:, None]]
        return self.net_x.layers(jnp.concatenate(conditioning, -1), extra)

    def visible(self, observation: Observation, x: Carry) -> Image:
        return to_space(inside(x.canvas, observation.y), self.config.scale)


class Photo(_SharedNetX):
    """On the centre grid, with negative lobes, and with the spectra for a summary of the picture."""

    HINTS = Hints(border=0, halo=12)  # A U-Net sees further.
    grain_as_noise = 0

    def __init__(self, config: ModelConfig, rngs: nnx.Rngs) -> None:
        super().__init__(config, rngs)
        width = config.kernel_width
        rings = len(kernel_net.RINGS)
        found = features.SPECTRA
        for net, given in ((self.net_k0, found), (self.net_k, found + rings)):
            net.survey = MLP(given, width, rngs)
            net.lobes = MLP(width + given, rings, rngs)
        self.net_x.survey = MLP(found + rings, CONTEXT, rngs)
        self.net_x.trust = MLP(found, 1, rngs)

    def survey(self, y: Any) -> Any:
        return features.block_spectra(y)

    def summary(self, observation: Observation) -> Float[Array, "batch n"]:
        return jnp.asarray(observation.survey)

    def hypers(self, observation: Observation) -> Hypers:
        plain = super().hypers(observation)
        gain = self.net_x.trust(observation.survey)[:, 0]
        return plain._replace(alpha_x=plain.alpha_x * jnp.exp(3 * jnp.tanh(gain / 3)))

    def layers(self, observation: Observation, kernel: Kernel, beta: Weight, extra: Array | float = 0) -> Layers:
        extra = self.net_x.survey(observation.survey, kernel_net.mtf(kernel, self.config.scale))
        return super().layers(observation, kernel, beta, extra)


class Plain(_SharedNetX):
    """On the corner grid, with non-negative kernels and no summary of the picture."""

    HINTS = Hints(border=0)
    grain_as_noise = None
    centre_grid = False
    bounded = False

    @property
    def stage_kernel_size(self) -> int:
        return self.config.kernel_size

    def reported(self, kernels: Any) -> Any:
        return kernels

    def measure_picture(self, y: Picture, noise: float, compression: float) -> Measurement:
        return Model.measure_picture(self, y, noise, compression)  # It does not look for overlays.

    def survey(self, y: Any) -> None:
        return None

    def first_kernel(self, observation: Observation) -> Kernel:
        return self.net_k0(features.edge_statistics(observation), features.conditions(observation))[0]

    def refine_k(self, observation: Observation, solved: Array, previous: Kernel, beta: Weight) -> Kernel:
        return self.net_k(solved, detached_in_training(previous), features.conditions(observation), beta)[0]
