"""What the models share: initialisers, HypaNet, local means, and the mode in which a training loss runs them."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jax import lax
from jaxtyping import Array, Float

from udke_jax.degradation.xla import HIGHEST, force_row_major

# Under `with training(True)`, the models take the shortcuts that suit a gradient step: they stop some gradients, and
# use rules that serve reverse mode alone. Outside it, every derivative is true.
training = jax.make_user_context(False)


def detached_in_training(value: Any) -> Any:
    return lax.stop_gradient(value) if training.value else value


def safe_sqrt(value: Any) -> Any:
    """In NumPy or JAX. Its derivatives at 0 are 0, and not NaN."""
    xp = value.__array_namespace__()
    return xp.where(value > 0, xp.sqrt(xp.where(value > 0, value, 1)), 0)


def activations(value: Array, dtype: str) -> Array:
    """In the model's `dtype`. float32 leaves float64 as it is."""
    return value if dtype == "float32" else value.astype(dtype)


class NoDraws:
    """Stands in for `nnx.Rngs` where only a model's structure is wanted. Tracing the draws would slow every start."""

    def params(self) -> None:
        return None


def normal(key: Array | None, shape: tuple[int, ...], std: float) -> Float[Array, "*shape"]:
    """Cut from a draw of one of a few sizes, because each new size takes a second to compile."""
    if key is None:
        return jnp.zeros(shape, jnp.float32)
    size = math.prod(shape)
    drawn = max(2**16, 1 << (size - 1).bit_length())
    return std * jax.random.normal(key, (drawn,))[:size].reshape(shape)


def small(gain: float) -> Any:
    """LeCun's initialiser, scaled down so that a residual branch starts near zero."""
    return lambda key, shape, dtype: normal(key, shape, gain / math.prod(shape[:-1]) ** 0.5).astype(dtype)


def with_channel(x: Float[Array, "batch h w c"], value: Float[Array, " batch"]) -> Float[Array, "batch h w c+1"]:
    return jnp.concatenate([x, jnp.broadcast_to(value[:, None, None, None], (*x.shape[:3], 1))], -1)


class HypaNet(nnx.Module):
    """A two-layer perceptron for each stage, held stacked so that a scan can walk through them."""

    def __init__(self, stages: int, inputs: int, width: int, outputs: int, rngs: nnx.Rngs) -> None:
        self.w1 = nnx.Param(normal(rngs.params(), (stages, inputs, width), inputs**-0.5))
        self.b1 = nnx.Param(jnp.zeros((stages, 1, width)))
        self.w2 = nnx.Param(normal(rngs.params(), (stages, width, outputs), 0.1 / width**0.5))
        self.b2 = nnx.Param(jnp.zeros((stages, 1, outputs)))

    def __call__(self, features: Float[Array, "batch inputs"]) -> Float[Array, "outputs stages batch"]:
        hidden = jax.nn.sigmoid(jnp.matmul(features, self.w1[...], precision=HIGHEST) + self.b1[...])
        return jnp.moveaxis(jnp.matmul(hidden, self.w2[...], precision=HIGHEST) + self.b2[...], -1, 0)


def box(
    x: Float[Array, "batch h w *c"], radius: int, gap: int = 1, stride: int = 1
) -> Float[Array, "batch rows columns *c"]:
    """The local mean of samples `gap` apart, without the edges that lack neighbours."""
    for axis in (1, 2):
        length = x.shape[axis] - 2 * radius * gap
        taps = [lax.slice_in_dim(x, i * gap, i * gap + length, stride, axis) for i in range(2 * radius + 1)]
        x = force_row_major(sum(taps[1:], taps[0]) / len(taps))
    return x


def local_mean(x: Float[Array, "batch h w c"], radius: int = 1, mode: str = "edge") -> Float[Array, "batch h w c"]:
    return box(jnp.pad(x, ((0, 0), (radius, radius), (radius, radius), (0, 0)), mode), radius)
