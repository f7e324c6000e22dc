"""The compact model's kernel networks: the first guess K0, and Net_K."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from udke_jax.model.compact.kernel_features import CONDITIONS, STATISTICS
from udke_jax.model.compact.weighted_solve import SOLVES
from udke_jax.model.layers.basic import normal, small

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    Hidden = Float[Array, "batch width"]
    Extra = Hidden | float  # Added to the first hidden layer.


GAINS = (0.25, 1.5)  # Bring the first and the later steps near unit variance.


class KernelHead(nnx.Module):
    """A residual perceptron that ends in one logit for each tap of the kernel."""

    def __init__(self, features: int, width: int, size: int, rngs: nnx.Rngs) -> None:
        self.features = nnx.Linear(features, width, kernel_init=small(1), rngs=rngs)
        self.hidden = nnx.List([nnx.Linear(width, width, kernel_init=small(0.7), rngs=rngs) for _ in range(3)])
        self.tail = nnx.Param(normal(rngs.params(), (width, size, size), 1e-3))
        self.bias = nnx.Param(jnp.zeros((size, size)))

    def __call__(self, features: Float[Array, "batch n"], extra: Extra = 0) -> tuple[Float[Array, "batch k k"], Hidden]:
        """The logits, and the last hidden layer."""
        v = self.features(features) + extra
        for layer in self.hidden:
            v += layer(jax.nn.gelu(v))
        v = jax.nn.gelu(v)
        return jnp.tensordot(v, self.tail[...], 1) / 4 + self.bias[...], v


class FirstKernel(nnx.Module):
    def __init__(self, scale: int, size: int, width: int, rngs: nnx.Rngs) -> None:
        self.scale = scale
        self.head = KernelHead(STATISTICS + CONDITIONS, width, size, rngs)

    def __call__(
        self, statistics: Float[Array, "batch n"], conditions: Float[Array, "batch m"], extra: Extra = 0
    ) -> tuple[Float[Array, "batch k k"], Hidden]:
        logits, hidden = self.head(jnp.concatenate([statistics, 4 * conditions], -1), extra)
        radius2 = ((np.indices(logits.shape[1:]) - logits.shape[1] // 2) ** 2).sum(0) / self.scale**2
        return jax.nn.softmax(logits - 6 * np.log1p(radius2 / 5).astype(np.float32), (1, 2)), hidden


class NetK(nnx.Module):
    """Turns the steps that Solve_K took into a change of the kernel's logits, so the kernel stays a distribution.

    It is averaged over the eight flips and turns, which are symmetries of the problem.
    """

    def __init__(self, size: int, width: int, rngs: nnx.Rngs) -> None:
        self.taps = nnx.Param(normal(rngs.params(), (2 * SOLVES + 1, size, size, width), 1 / 32))
        self.head = KernelHead(CONDITIONS + 1, width, size, rngs)

    def __call__(
        self,
        solved: Float[Array, "batch solves k k"],
        previous: Float[Array, "batch k k"],
        conditions: Float[Array, "batch n"],
        beta: Float[Array, " batch"],
        extra: Extra = 0,
    ) -> tuple[Float[Array, "batch k k"], Hidden]:
        area = previous.shape[-1] ** 2
        steps = solved - previous[:, None]
        # The first solve's step, and how the others differ from it.
        steps = area * jnp.concatenate([steps[:, :1], 2 * (steps[:, 1:] - steps[:, :1])], 1)
        # A step from an interpolation is large, and one from Net_X's image is small; beta says which it is.
        late = jax.nn.sigmoid(beta)[:, None, None, None]
        shape = jnp.sqrt(area * previous[:, None] + 0.01) - 0.7
        planes = jnp.concatenate(
            [(1 - late) * jnp.arcsinh(GAINS[0] * steps), late * jnp.arcsinh(GAINS[1] * steps), shape / 2], 1
        )
        turned = jnp.concatenate([jnp.rot90(p, n, (2, 3)) for p in (planes, planes[:, :, ::-1]) for n in range(4)])
        features = jnp.tile(jnp.concatenate([conditions, 2 * late[:, 0, 0] - 1], -1), (8, 1))
        mixed = jnp.tensordot(turned, self.taps[...], 3).reshape(8, len(previous), -1) * (121 / area) + extra
        changes, hidden = self.head(features / 2, mixed.reshape(len(turned), -1))
        back = [jnp.rot90(change, -n, (1, 2)) for n, change in enumerate(jnp.split(changes, 8))]
        change = (sum(back[1:4], back[0]) + sum(back[5:], back[4])[:, ::-1]) / 8
        return jax.nn.softmax(jnp.log(previous + 0.001 / area) + change, (1, 2)), hidden.reshape(mixed.shape).mean(0)
