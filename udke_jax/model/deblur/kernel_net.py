"""The deblurring model's Net_K. It is convolutional, so it serves kernels of any size."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import lax

from udke_jax.model.layers.basic import local_mean, with_channel
from udke_jax.model.layers.conv import Conv

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from udke_jax.model.unroll import Kernel, Weight


class NetK(nnx.Module):
    def __init__(self, width: int, rngs: nnx.Rngs) -> None:
        self.hidden = nnx.List([Conv(inputs, width, rngs, 1.4, bias=True) for inputs in (8, width, width, width)])
        self.tail = Conv(width, 8, rngs, 0.05)  # Two outputs are used. A CPU works out 8 faster.

    def __call__(self, solved: Kernel, previous: Kernel, beta: Weight) -> Kernel:
        """A non-negative kernel of sum 1. Taps are measured against the trail's height, whatever its length."""
        solved = _normalised(jnp.maximum(solved, 0) + 1e-3 * lax.stop_gradient(previous))
        new, old = (kernel / _height(kernel) for kernel in (solved, lax.stop_gradient(previous)))
        around = local_mean(local_mean(new[..., None], 2, "constant"), 2, "constant")[..., 0]
        height = jnp.broadcast_to(jnp.log(_height(solved)) / 2 + 2, new.shape)
        planes = [new, old, jnp.tanh(8 * new), jnp.tanh(8 * old), 3 * around, jnp.tanh(20 * around), height]
        v = with_channel(jnp.stack(planes, -1), beta)
        for layer in self.hidden:
            v = jax.nn.relu(layer(v))
        change, pace = self.tail(v)[..., 0], jax.nn.sigmoid(3 * self.tail(v)[..., 1] - 0.5)
        proposed = _normalised(jax.nn.softplus(60 * (new + change / 3 - 0.12)) + 1e-9)
        return _normalised(previous + pace * (proposed - previous))


def spread(kernel: Kernel) -> Float[Array, "batch 2"]:
    """The logarithms of its mean squared radius and of its area, scaled to about -1 to 1."""
    radius2 = ((np.indices(kernel.shape[1:], np.float32) - kernel.shape[1] // 2) ** 2).sum(0)
    reach, area = (jnp.abs(kernel) * radius2).sum((1, 2)), 1 / (kernel**2).sum((1, 2))
    return jnp.stack([jnp.log1p(reach) / 1.5 - 1.5, jnp.log(area) / 1.5 - 2], -1)


def _height(kernel: Kernel) -> Float[Array, "batch 1 1"]:
    return (kernel**3).sum((1, 2), keepdims=True) / (kernel**2).sum((1, 2), keepdims=True)


def _normalised(kernel: Kernel) -> Kernel:
    return kernel / kernel.sum((1, 2), keepdims=True)
