"""The compact model for pictures as cameras and resizers make them. docs/models.md gives the reasons.

With its additions at their first values it computes nearly what the plain one does, so it can start from that.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from flax import nnx
from jax import lax

from udke_jax.degradation import grids
from udke_jax.degradation.phases import HIGHEST
from udke_jax.model.compact import kernel_features, lobes, survey
from udke_jax.model.compact.image_net import CONTEXT
from udke_jax.model.compact.parts import Compact
from udke_jax.model.layers.basic import small

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from udke_jax.model.compact.image_net import Layers
    from udke_jax.model.config import ModelConfig
    from udke_jax.model.unroll import Hypers, Kernel, Observation, Weight

_WIDTH = 64


class Reader(nnx.Module):
    """A perceptron whose output starts at 0."""

    def __init__(self, inputs: int, outputs: int, rngs: nnx.Rngs) -> None:
        self.hidden = nnx.Linear(inputs, _WIDTH, kernel_init=small(1), rngs=rngs)
        self.tail = nnx.Linear(_WIDTH, outputs, use_bias=False, kernel_init=nnx.initializers.zeros, rngs=rngs)

    def __call__(self, *features: Any) -> Float[Array, "batch outputs"]:
        return self.tail(jax.nn.gelu(self.hidden(jnp.concatenate(features, -1))))


class PhotoModel(Compact):
    centre_grid = True
    signed_kernels = True
    tight_tiles = True
    sees_grain = True
    spares_overlays = True
    bounded = True

    def __init__(self, config: ModelConfig, rngs: nnx.Rngs) -> None:
        super().__init__(config, rngs)
        width, rings, found = config.kernel_width, len(lobes.RINGS), survey.FEATURES
        # They belong to the networks, so that a phase of training that frees one frees its readers too.
        net: Any
        for net, given in ((self.net_k0, found), (self.net_k, found + rings)):
            net.survey, net.lobes = Reader(given, width, rngs), Reader(width + given, rings, rngs)
        net = self.net_x
        net.survey, net.trust = Reader(found + rings, CONTEXT, rngs), Reader(found, 1, rngs)

    @property
    def stage_kernel_size(self) -> int:
        """The lobes reach an LR pixel beyond the non-negative part."""
        return self.config.kernel_size + 2 * self.config.scale

    def survey(self, y: Any) -> Any:
        return survey.survey(y)

    def reported(self, kernels: Any) -> Any:
        scale = self.config.scale
        core = kernels[..., scale:-scale, scale:-scale].clip(0)
        return core / core.sum((-2, -1), keepdims=True)

    def hypers(self, seen: Observation) -> Hypers:
        net: Any = self.net_x
        plain = super().hypers(seen)
        return plain._replace(alpha_x=plain.alpha_x * jnp.exp(3 * jnp.tanh(net.trust(seen.survey)[:, 0] / 3)))

    def first_kernel(self, seen: Observation) -> Kernel:
        net: Any = self.net_k0
        statistics, conditions = kernel_features.edge_statistics(seen), kernel_features.conditions(seen)
        core, hidden = net(statistics, conditions, net.survey(seen.survey))
        return self._widened(core, net.lobes(hidden, seen.survey))

    def refine_k(
        self, seen: Observation, solved: Float[Array, "batch solves k k"], previous: Kernel, beta: Weight
    ) -> Kernel:
        """The non-negative middle changes as the plain model's kernel does, and keeps its share of the sum."""
        net: Any = self.net_k
        previous = lax.stop_gradient(previous)
        middle, given = grids.resized(previous, self.config.kernel_size), (seen.survey, self._gains(previous))
        core, share = self.reported(previous), middle.clip(0).sum((1, 2), keepdims=True)
        solved += (core - middle)[:, None]
        changed, hidden = net(solved, core, kernel_features.conditions(seen), beta, net.survey(*given))
        return previous + self._widened(share * (changed - core), net.lobes(hidden, *given) / 2)

    def layers(self, seen: Observation, kernel: Kernel, beta: Weight, extra: Array | float = 0) -> Layers:
        net: Any = self.net_x
        return super().layers(seen, kernel, beta, extra + net.survey(seen.survey, self._gains(kernel)))

    def _widened(self, core: Kernel, amounts: Float[Array, "batch rings"]) -> Kernel:
        size = self.stage_kernel_size
        rings = jnp.tensordot(0.1 * amounts, lobes.rings(size, self.config.scale), 1, precision=HIGHEST)
        return grids.resized(core, size) + rings

    def _gains(self, kernel: Kernel) -> Float[Array, "batch rings"]:
        gains = jnp.tensordot(kernel, lobes.gauges(kernel.shape[-1], self.config.scale), 2, precision=HIGHEST)
        return 6 * (gains - jnp.exp(-8 * jnp.float32(lobes.RINGS) ** 2))
