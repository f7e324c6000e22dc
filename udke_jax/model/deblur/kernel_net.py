"""The deblurring model's Net_K. It is convolutional, so it serves kernels of any size."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx

from udke_jax.model.layers.basic import local_mean, small
from udke_jax.model.layers.conv import Conv

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from udke_jax.model.deblur.evidence import Evidence
    from udke_jax.model.unroll import Kernel

    Features = Float[Array, "batch k k width"]

_BLOCKS = 3


class Judged(NamedTuple):
    """Kernels, with what Net_K expects of a Wiener filter that uses them, in decibels."""

    kernel: Float[Array, "*batch k k"]
    gain: Float[Array, "*batch"]  # Over the blurred picture.
    shortfall: Float[Array, "*batch"]  # From the true kernel's result.


class NetK(nnx.Module):
    def __init__(self, width: int, rngs: nnx.Rngs) -> None:
        def dense(inputs: int, outputs: int, gain: float) -> nnx.Linear:
            return nnx.Linear(inputs, outputs, kernel_init=small(gain), rngs=rngs)

        self.head = Conv(16, width, rngs, 1.2, bias=True)
        self.recall = dense(width, width, 0.3)
        self.inner = nnx.List([Conv(width, width, rngs, 1.4, bias=True) for _ in range(_BLOCKS)])
        self.outer = nnx.List([Conv(width, width, rngs, 0.4) for _ in range(_BLOCKS)])
        self.context = nnx.List([dense(2 * width + 7, width, 1.0) for _ in range(_BLOCKS + 1)])
        self.film = nnx.List([dense(width, 2 * width, 0.2) for _ in range(_BLOCKS)])
        self.tail = Conv(width, 8, rngs, 0.03)
        self.judge = dense(width, 2, 0.1)

    def __call__(self, previous: Kernel, memory: Features, evidence: Evidence) -> tuple[Judged, Features]:
        """Non-negative kernels of sum 1. Taps are measured against the trail's height, whatever its length."""
        changes, facts = evidence
        height = ((previous**3).sum((1, 2), keepdims=True) / (previous**2).sum((1, 2), keepdims=True))[..., None]
        old, changes = previous[..., None] / height, changes / height
        near = local_mean(local_mean(old, 2, "constant"), 2, "constant")
        solved = jnp.tanh(3 * (old + changes[..., :1]))
        planes = [2 * old, jnp.tanh(8 * old), jnp.tanh(6 * near), jnp.tanh(80 * near), solved, jnp.ones_like(old)]
        v = self.head(jnp.concatenate([*planes, jnp.arcsinh(4 * changes), jnp.tanh(30 * changes)], -1))
        v += self.recall(jnp.tanh(memory))
        facts = jnp.concatenate([facts, jnp.log(height[:, 0, 0]) / 1.5 + 2], -1)

        def summary(v: Features, layer: nnx.Linear) -> Float[Array, "batch c"]:
            """Means on the trail and around it, which do not depend on how much of the support is empty."""
            means = [(w * jax.nn.relu(v)).sum((1, 2)) / w.sum((1, 2)) for w in (old, planes[3])]
            return jax.nn.silu(layer(jnp.concatenate([*means, facts], -1)))

        for inner, outer, context, film in zip(self.inner, self.outer, self.context, self.film, strict=False):
            gain, bias = jnp.split(film(summary(v, context))[:, None, None], 2, -1)
            v += outer(jax.nn.relu(inner(v) * (1 + gain) + bias))
        out = self.tail(v)
        taps = (
            old * (1 + out[..., :1]) + 0.4 * changes[..., :1] + (out[..., 1:6] * jnp.tanh(changes)).sum(-1)[..., None]
        )
        # A soft threshold, which spares the faint skirt of what is there already.
        taps += out[..., 6:7] / 4 - 0.02 - 0.1 * (1 - planes[3])
        kernel = jax.nn.softplus(60 * taps[..., 0]) + 1e-4 * old[..., 0]
        gain, shortfall = 3 * self.judge(summary(v, self.context[-1])).T
        return Judged(kernel / kernel.sum((1, 2), keepdims=True), gain, shortfall), v
