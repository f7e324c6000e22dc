"""Convolutions that are quick on a CPU. Other backends get the plain 3x3 one.

XLA's CPU backend has quick kernels only for NHWC convolutions, and rewrites others into that layout only
outside loops. JAX's own gradients use other layouts, so under the scan over stages they take 40 times as long.
Training therefore has a gradient of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import lax
from jaxtyping import Array, Float

from udke_jax.degradation.xla import NHWC, standard_promotion
from udke_jax.model.layers import small, training

Planes = Float[Array, "batch h w c"]
Filters = Float[Array, "3 3 inputs outputs"]


def _correlate(x: Planes, filters: Float[Array, "a b inputs outputs"]) -> Planes:
    return lax.conv_general_dilated(x, filters, (1, 1), ((1, 1), (1, 1)), dimension_numbers=NHWC)


def _winograd_pays(x: Planes, filters: Filters, backward: bool) -> bool:
    """Narrower layers are bound by memory, and on a small picture mixing the filters costs more than it saves."""
    if jax.export.is_symbolic_dim(x.size):
        return False
    narrow, wide = sorted(filters.shape[2:])
    # Only a long run makes up for compiling it on many layers. Its tiles would multiply a large batch's memory.
    enough = wide >= 32 and narrow >= 16 and x.size < 2**22 if backward else narrow >= 128
    return enough and x.size // x.shape[-1] >= 512


@standard_promotion()
def _forward(x: Planes, filters: Filters, backward: bool = False) -> Planes:
    if not _winograd_pays(x, filters, backward):
        return _correlate(x, filters)
    return lax.platform_dependent(x, filters, cpu=winograd, default=_correlate)


def _backward_on_cpu(x: Planes, filters: Filters, grad: Planes) -> tuple[Planes, Filters]:
    flipped = filters[::-1, ::-1].swapaxes(2, 3)
    if _winograd_pays(x, filters, backward=True):
        return winograd(grad, flipped), winograd_filter_gradient(x, grad)
    by_filters = _correlate(x.transpose(3, 1, 2, 0), grad.transpose(1, 2, 0, 3)).transpose(1, 2, 0, 3)
    return _correlate(grad, flipped), by_filters


@standard_promotion()
def _backward(saved: tuple[Planes, Filters], grad: Planes) -> tuple[Planes, Filters]:
    def usual(x: Planes, filters: Filters, grad: Planes) -> Any:
        return jax.vjp(_correlate, x, filters)[1](grad)

    return lax.platform_dependent(*saved, grad, cpu=_backward_on_cpu, default=usual)


_for_training = jax.custom_vjp(lambda x, filters: _forward(x, filters))
_for_training.defvjp(lambda x, filters: (_forward(x, filters, backward=True), (x, filters)), _backward)


def conv3x3(x: Planes, filters: Filters) -> Planes:
    return _for_training(x, filters) if training.value else _forward(x, filters)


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


# Polynomial evaluation at 0, 1, -1, 2, -2 and infinity, and the interpolation that undoes it.
_POINTS = np.array([0, 1, -1, 2, -2], np.float64)


def _evaluation(terms: int) -> Float[np.ndarray, "6 terms"]:
    return np.vstack([np.vander(_POINTS, terms, increasing=True), np.eye(terms)[-1]])


_ROWS = np.linalg.inv(_evaluation(6)).T.round(12)
_FILTERS = _evaluation(3)
_OUTPUTS = _evaluation(4)


def winograd(x: Planes, filters: Filters) -> Float[Array, "batch h w outputs"]:
    """The convolution in half the multiplications: Winograd's F(4, 3) along the height (Lavin and Gray, 2016).

    Six 1x3 convolutions of mixed rows give four rows of output. Its rounding error is about 1e-6 of the largest output.
    """
    (batch, h, w, _) = x.shape
    rows = _rows(x, 1)
    taps = list(filters.astype(rows[0].dtype))
    products = [
        lax.conv_general_dilated(
            _mix(of_rows, rows), _mix(of_taps, taps)[None], (1, 1), ((0, 0), (1, 1)), dimension_numbers=NHWC
        )[:, :, None]
        for of_rows, of_taps in zip(_ROWS, _FILTERS, strict=True)
    ]
    out = _mix(list(_OUTPUTS[..., None, None]), products)
    return out.reshape(batch, -1, w, out.shape[-1])[:, :h].astype(x.dtype)


def winograd_filter_gradient(x: Planes, grad: Float[Array, "batch h w outputs"]) -> Filters:
    """The transpose of `winograd` in its filters, applied to `grad`."""
    # With a column of zeros on either side, all pixels form one list, in which a tap is an offset.
    rows = _rows(x, 1, columns=1)
    grads = _rows(grad, 0, columns=1)
    products = []
    for of_rows, of_grads in zip(_ROWS, _OUTPUTS, strict=True):
        inputs = _mix(of_rows, rows).reshape(-1, x.shape[-1])
        outputs = _mix(of_grads, grads).reshape(-1, grad.shape[-1])[1:-1]
        taps = [jnp.tensordot(inputs[j : j + len(outputs)], outputs, (0, 0)) for j in range(3)]
        products.append(jnp.stack(taps))
    return jnp.stack([_mix(weights, products) for weights in _FILTERS.T]).astype(x.dtype)


def _rows(x: Planes, halo: int, columns: int = 0) -> list[Float[Array, "batch groups w c"]]:
    """The rows of every group of four, with `halo` more above and below, and `columns` of zeros on either side."""
    groups = -(-x.shape[1] // 4)
    x = x.astype(jnp.promote_types(x.dtype, jnp.float32))
    widths = (0, 0), (halo, 4 * groups + 3 * halo - x.shape[1]), (columns, columns), (0, 0)
    padded = lax.optimization_barrier(jnp.pad(x, widths))  # Or XLA pads again inside each of the six mixtures.
    padded = padded.reshape(len(x), -1, 4, *padded.shape[2:])
    return [padded[:, i // 4 : i // 4 + groups, i % 4] for i in range(4 + 2 * halo)]


def _mix(weights: Sequence[float | np.ndarray], terms: Sequence[Array]) -> Array:
    scaled = [jnp.asarray(w, term.dtype) * term for w, term in zip(weights, terms, strict=True) if np.any(w)]
    return sum(scaled[1:], scaled[0])
