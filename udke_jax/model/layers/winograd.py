"""A 3x3 convolution in half the multiplications: Winograd's F(4, 3) along the height (Lavin and Gray, 2016).

Six 1x3 convolutions of mixed rows give four rows of output. Its rounding error is about 1e-6 of the largest output.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import lax

from udke_jax.degradation.xla import NHWC

if TYPE_CHECKING:
    from collections.abc import Sequence

    from jaxtyping import Array, Float

    Planes = Float[Array, "batch h w c"]
    Filters = Float[Array, "3 3 inputs outputs"]

# Polynomial evaluation at 0, 1, -1, 2, -2 and infinity, and the interpolation that undoes it.
_POINTS = np.array([0, 1, -1, 2, -2], np.float64)


def _evaluation(terms: int) -> Float[np.ndarray, "6 terms"]:
    return np.vstack([np.vander(_POINTS, terms, increasing=True), np.eye(terms)[-1]])


_ROWS = np.linalg.inv(_evaluation(6)).T.round(12)
_FILTERS, _OUTPUTS = _evaluation(3), _evaluation(4)


def correlate(x: Planes, filters: Filters) -> Float[Array, "batch h w outputs"]:
    """With zero padding, in at least float32."""
    (batch, h, w, _), rows = x.shape, _rows(x, 1)
    taps = list(filters.astype(rows[0].dtype))
    products = [
        lax.conv_general_dilated(
            _mix(of_rows, rows), _mix(of_taps, taps)[None], (1, 1), ((0, 0), (1, 1)), dimension_numbers=NHWC
        )[:, :, None]
        for of_rows, of_taps in zip(_ROWS, _FILTERS, strict=True)
    ]
    out = _mix(list(_OUTPUTS[..., None, None]), products)
    return out.reshape(batch, -1, w, out.shape[-1])[:, :h].astype(x.dtype)


def filter_gradient(x: Planes, grad: Float[Array, "batch h w outputs"]) -> Filters:
    """The transpose of `correlate` in its filters, applied to `grad`."""
    # With a column of zeros on either side, all pixels form one list, in which a tap is an offset.
    rows, grads, products = _rows(x, 1, columns=1), _rows(grad, 0, columns=1), []
    for of_rows, of_grads in zip(_ROWS, _OUTPUTS, strict=True):
        inputs = _mix(of_rows, rows).reshape(-1, x.shape[-1])
        outputs = _mix(of_grads, grads).reshape(-1, grad.shape[-1])[1:-1]
        products.append(jnp.stack([jnp.tensordot(inputs[j : j + len(outputs)], outputs, (0, 0)) for j in range(3)]))
    return jnp.stack([_mix(weights, products) for weights in _FILTERS.T]).astype(x.dtype)


def _rows(x: Planes, halo: int, columns: int = 0) -> list[Float[Array, "batch groups w c"]]:
    """The rows of every group of four, with `halo` more above and below, and `columns` of zeros on either side."""
    groups, x = -(-x.shape[1] // 4), x.astype(jnp.promote_types(x.dtype, jnp.float32))
    widths = (0, 0), (halo, 4 * groups + 3 * halo - x.shape[1]), (columns, columns), (0, 0)
    padded = lax.optimization_barrier(jnp.pad(x, widths))  # Or XLA pads again inside each of the six mixtures.
    padded = padded.reshape(len(x), -1, 4, *padded.shape[2:])
    return [padded[:, i // 4 : i // 4 + groups, i % 4] for i in range(4 + 2 * halo)]


def _mix(weights: Sequence[float | np.ndarray], terms: Sequence[Array]) -> Array:
    scaled = [jnp.asarray(w, term.dtype) * term for w, term in zip(weights, terms, strict=True) if np.any(w)]
    return sum(scaled[1:], scaled[0])
