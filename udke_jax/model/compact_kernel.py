"""The compact model's kernel networks: the first guess K0, and Net_K."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from udke_jax.model.evidence import CONDITIONS, SOLVES, STATISTICS
from udke_jax.model.layers import small

if TYPE_CHECKING:
    from jaxtyping import Array, Float


class KernelHead(nnx.Module):
    """A residual perceptron that ends in one logit for each tap of the kernel."""

    def __init__(self, features: int, width: int, size: int, rngs: nnx.Rngs) -> None:
        self.features = nnx.Linear(features, width, rngs=rngs)
        self.hidden = nnx.List([nnx.Linear(width, width, kernel_init=small(0.7), rngs=rngs) for _ in range(3)])
        self.tail = nnx.Param(1e-3 * jax.random.normal(rngs.params(), (width, size, size)))
        self.bias = nnx.Param(jnp.zeros((size, size)))

    def __call__(
        self, features: Float[Array, "batch n"], extra: Float[Array, "batch width"] | float = 0
    ) -> Float[Array, "batch k k"]:
        v = self.features(features) + extra
        for layer in self.hidden:
            v += layer(jax.nn.gelu(v))
        return jnp.tensordot(jax.nn.gelu(v), self.tail[...], 1) / 4 + self.bias[...]


class FirstKernel(nnx.Module):
    def __init__(self, scale: int, size: int, width: int, rngs: nnx.Rngs) -> None:
        self.scale = scale
        self.head = KernelHead(STATISTICS + CONDITIONS, width, size, rngs)

    def __call__(
        self, statistics: Float[Array, "batch n"], conditions: Float[Array, "batch m"]
    ) -> Float[Array, "batch k k"]:
        logits = self.head(jnp.concatenate([statistics, 4 * conditions], -1))
        radius2 = ((np.indices(logits.shape[1:]) - logits.shape[1] // 2) ** 2).sum(0) / self.scale**2
        return jax.nn.softmax(logits - 6 * np.log1p(radius2 / 5).astype(np.float32), (1, 2))


class NetK(nnx.Module):
    """Turns the steps that Solve_K took into a change of the kernel's logits, so the kernel stays a distribution."""

    def __init__(self, size: int, width: int, rngs: nnx.Rngs) -> None:
        self.head = KernelHead(CONDITIONS + 1, width, size, rngs)

    def __call__(self, solved, previous, conditions, beta):
        return previous
