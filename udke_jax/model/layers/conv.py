"""Convolutions that are quick on a CPU. Other backends get the plain 3x3 one.

XLA's CPU backend has quick kernels only for NHWC convolutions, and rewrites others into that layout only
outside loops. JAX's own gradients use other layouts, so under the scan over stages they ran 40 times slower.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from flax import nnx
from jax import lax

from udke_jax.degradation.xla import NHWC
from udke_jax.model.layers import winograd
from udke_jax.model.layers.basic import small

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    Planes = Float[Array, "batch h w c"]
    Filters = Float[Array, "3 3 inputs outputs"]


def _correlate(x: Planes, filters: Float[Array, "a b inputs outputs"]) -> Planes:
    return lax.conv_general_dilated(x, filters, (1, 1), ((1, 1), (1, 1)), dimension_numbers=NHWC)


def _winograd_pays(x: Planes, filters: Filters, training: bool) -> bool:
    """Narrower layers are bound by memory, and on a small picture mixing the filters costs more than it saves."""
    narrow, wide = sorted(filters.shape[2:])
    # Only a long run makes up for compiling it on many layers. Its tiles would multiply a large batch's memory.
    enough = wide >= 32 and narrow >= 16 and x.size < 2**22 if training else narrow >= 128
    return enough and x.size // x.shape[-1] >= 512


def _forward(x: Planes, filters: Filters, training: bool = False) -> Planes:
    if not _winograd_pays(x, filters, training):
        return _correlate(x, filters)
    return lax.platform_dependent(x, filters, cpu=winograd.correlate, default=_correlate)


def _backward_on_cpu(x: Planes, filters: Filters, grad: Planes) -> tuple[Planes, Filters]:
    flipped = filters[::-1, ::-1].swapaxes(2, 3)
    if _winograd_pays(x, filters, training=True):
        return winograd.correlate(grad, flipped), winograd.filter_gradient(x, grad)
    by_filters = _correlate(x.transpose(3, 1, 2, 0), grad.transpose(1, 2, 0, 3)).transpose(1, 2, 0, 3)
    return _correlate(grad, flipped), by_filters


def _backward(saved: tuple[Planes, Filters], grad: Planes) -> tuple[Planes, Filters]:
    def usual(x: Planes, filters: Filters, grad: Planes) -> Any:
        return jax.vjp(_correlate, x, filters)[1](grad)

    return lax.platform_dependent(*saved, grad, cpu=_backward_on_cpu, default=usual)


conv3x3 = jax.custom_vjp(lambda x, filters: _forward(x, filters))
conv3x3.defvjp(lambda x, filters: (_forward(x, filters, training=True), (x, filters)), _backward)


def conv3x3_aligned(x: Planes, filters: Filters) -> Planes:
    """With the channels padded to multiples of 8. On a CPU, 12 take three times as long as 16."""
    more_in, more_out = (-n % 8 for n in filters.shape[2:])
    x = jnp.pad(x, [(0, 0)] * 3 + [(0, more_in)])
    return conv3x3(x, jnp.pad(filters, ((0, 0), (0, 0), (0, more_in), (0, more_out))))[..., : filters.shape[-1]]


class Conv(nnx.Module):
    """Pads with zeros, and computes in the dtype of its input."""

    def __init__(self, inputs: int, outputs: int, rngs: nnx.Rngs, gain: float = 1, bias: bool = False) -> None:
        self.kernel = nnx.Param(small(gain)(rngs.params(), (3, 3, inputs, outputs), jnp.float32))
        self.bias: Any = nnx.Param(jnp.zeros(outputs, jnp.float32)) if bias else None

    def __call__(self, x: Planes) -> Planes:
        out = conv3x3(x, self.kernel[...].astype(x.dtype))
        return out if self.bias is None else out + self.bias[...].astype(x.dtype)
