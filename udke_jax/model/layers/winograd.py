"""A 3x3 convolution in half the multiplications: Winograd's F(4, 3) along the height (Lavin and Gray, 2016).

Six 1x3 convolutions of mixed rows give four rows of output. The mixing is bound by memory, so on a CPU it
pays only for wide layers. Its rounding error is about 1e-6 of the largest output.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import lax

if TYPE_CHECKING:
    from collections.abc import Sequence

    from jaxtyping import Array, Float

# Polynomial evaluation at 0, 1, -1, 2, -2 and infinity, and the interpolation that undoes it.
_POINTS = np.array([0, 1, -1, 2, -2], np.float64)


def _evaluation(terms: int) -> Float[np.ndarray, "6 terms"]:
    return np.vstack([np.vander(_POINTS, terms, increasing=True), np.eye(terms)[-1]])


_ROWS = np.linalg.inv(_evaluation(6)).T.round(12)
_FILTERS, _OUTPUTS = _evaluation(3), _evaluation(4)


def _mix(weights: Sequence[float | np.ndarray], terms: Sequence[Array]) -> Array:
    scaled = [jnp.asarray(w, term.dtype) * term for w, term in zip(weights, terms, strict=True) if np.any(w)]
    return sum(scaled[1:], scaled[0])


def correlate(
    x: Float[Array, "batch h w c"], filters: Float[Array, "3 3 c outputs"]
) -> Float[Array, "batch h w outputs"]:
    """With zero padding, in at least float32."""
    (batch, h, w, c), dtype = x.shape, jnp.promote_types(x.dtype, jnp.float32)
    groups = -(-h // 4)
    # Without the barrier, XLA pads again inside each of the six mixtures.
    padded = lax.optimization_barrier(jnp.pad(x.astype(dtype), ((0, 0), (1, 4 * groups + 3 - h), (0, 0), (0, 0))))
    rows = [padded.reshape(batch, -1, 4, w, c)[:, i // 4 : i // 4 + groups, i % 4] for i in range(6)]
    products = [
        lax.conv_general_dilated(
            _mix(of_rows, rows),
            _mix(of_filters, list(filters.astype(dtype)))[None],
            (1, 1),
            ((0, 0), (1, 1)),
            dimension_numbers=("NHWC", "HWIO", "NHWC"),
        )[:, :, None]
        for of_rows, of_filters in zip(_ROWS, _FILTERS, strict=True)
    ]
    return _mix(list(_OUTPUTS[..., None, None]), products).reshape(batch, 4 * groups, w, -1)[:, :h].astype(x.dtype)
