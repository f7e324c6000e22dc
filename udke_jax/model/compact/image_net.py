"""The compact model's Net_X. It works at LR size, on the space-to-depth image."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from flax import nnx
from jax import lax

from udke_jax.degradation.polyphase import to_depth, to_space
from udke_jax.model.layers.basic import local_mean, normal, small
from udke_jax.model.layers.conv import Conv, conv3x3

if TYPE_CHECKING:
    from jaxtyping import Array, Float

CONTEXT = 32  # Width of the per-image vector that modulates every unit.
LOW = 15  # Input planes whose number does not depend on the scale.


class Unit(nnx.Module):
    """A residual unit whose hidden channels are scaled and shifted by the image's context."""

    def __init__(self, width: int, dtype: str, rngs: nnx.Rngs) -> None:
        self.first = Conv(width, width, rngs, gain=1.2)
        self.second = Conv(width, width, rngs, gain=0.4)
        self.film = nnx.Linear(CONTEXT, 2 * width, dtype=dtype, kernel_init=small(0.1), rngs=rngs)

    def __call__(self, v: Float[Array, "batch h w c"], context: Float[Array, "batch n"]) -> Float[Array, "batch h w c"]:
        gain, shift = jnp.split(self.film(context)[:, None, None], 2, -1)
        return v + self.second(jax.nn.relu(self.first(v) * (1 + gain) + shift))


class NetX(nnx.Module):
    """A small U-Net from a space-to-depth picture and some LR planes to a correction of that picture.

    The outer weights keep the two phase axes apart, so that a model for one scale can be resized into a
    start for another.
    """

    def __init__(
        self,
        scale: int,
        features: int,
        widths: tuple[int, ...],
        units: int,
        dtype: str,
        rngs: nnx.Rngs,
    ) -> None:
        def drawn(std: float, *shape: int) -> nnx.Param:
            return nnx.Param(normal(rngs.params(), shape, std))

        def block(width: int, count: int) -> nnx.List:
            return nnx.List([Unit(width, dtype, rngs) for _ in range(count)])

        self.scale, self.dtype = scale, dtype
        std = (9 * (12 + LOW)) ** -0.5
        self.head = drawn(std, 3, 3, scale, scale, 3, widths[0])
        self.head_low = drawn(std, 3, 3, LOW, widths[0])
        self.recall = nnx.Linear(widths[0], widths[0], use_bias=False, dtype=dtype, kernel_init=small(0.1), rngs=rngs)
        self.context = nnx.Linear(features, CONTEXT, kernel_init=small(1), rngs=rngs)
        self.encoder = nnx.List([block(width, units) for width in widths])
        self.down = nnx.List(
            [nnx.Linear(4 * a, b, dtype=dtype, kernel_init=small(1), rngs=rngs) for a, b in pairwise(widths)]
        )
        self.up = nnx.List(
            [nnx.Linear(b, 4 * a, dtype=dtype, kernel_init=small(0.5), rngs=rngs) for a, b in pairwise(widths)]
        )
        self.decoder = nnx.List([block(width, 1) for width in widths[:-1]])
        self.tail = drawn(1e-3, 3, 3, widths[0], scale, scale, 3)

    def __call__(
        self,
        deep: Float[Array, "batch h w depth"],
        low: Float[Array, "batch h w low"],
        memory: Float[Array, "batch h w width"],
        features: Float[Array, "batch n"],
    ) -> tuple[Float[Array, "batch h w depth"], Float[Array, "batch h w width"]]:
        """The correction, and the mix of its last features that the next stage gets as its `memory`."""
        s, width = self.scale, self.head.shape[-1]
        context = jax.nn.gelu(self.context(features))
        head = jnp.concatenate([self.head[...].reshape(3, 3, -1, width) * (4 / s**2), self.head_low[...]], 2)
        v = conv3x3(jnp.concatenate([deep, low], -1).astype(self.dtype), head.astype(self.dtype)) + memory
        skips = []
        for level, block in enumerate(self.encoder):
            if level:
                skips.append(v)
                even = jnp.pad(v, ((0, 0), (0, v.shape[1] % 2), (0, v.shape[2] % 2), (0, 0)))
                v = self.down[level - 1](to_depth(even, 2))
            for unit in block:
                v = unit(v, context)
        for skip, up, block in reversed(list(zip(skips, self.up, self.decoder, strict=True))):
            v = skip + to_space(up(v), 2)[:, : skip.shape[1], : skip.shape[2]]
            for unit in block:
                v = unit(v, context)
        update = conv3x3(v, self.tail[...].reshape(3, 3, width, -1).astype(self.dtype)).astype(jnp.float32)
        # Where the picture is perfectly flat there is nothing to restore, and the biases must not tint it.
        activity = lax.stop_gradient(local_mean(jnp.einsum("bhwc,bhwc->bhw", deep, deep)[..., None])) / deep.shape[-1]
        return update * (activity / (activity + 1e-6)), self.recall(v)
