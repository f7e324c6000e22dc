"""Cubic upsampling onto a chosen pixel grid."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import lax

if TYPE_CHECKING:
    from jaxtyping import Array, Float


def cubic(t: np.ndarray, a: float = -0.5) -> np.ndarray:
    """Keys' interpolation kernel. MATLAB and Pillow use a = -0.5; PyTorch and OpenCV use -0.75."""
    t = np.abs(t)
    return np.where(t < 1, ((a + 2) * t - a - 3) * t * t + 1, np.where(t < 2, a * (t - 1) * (t - 2) ** 2, 0))


def bicubic(
    y: Float[Array, "*batch h w c"], scale: int, offset: float = 0, a: float = -0.5, mode: str = "edge"
) -> Float[Array, "*batch height width c"]:
    """Enlarge y, whose pixel i lies at HR position `scale * i + offset`. `mode` is `jnp.pad`'s."""
    positions = (np.arange(scale) - offset) / scale
    reach = 2 + int(np.abs(positions).max())
    weights = cubic(positions - np.arange(-reach, reach + 1)[:, None], a)
    for axis in (y.ndim - 3, y.ndim - 2):
        length = y.shape[axis]
        padded = jnp.pad(y, [(reach, reach) if i == axis else (0, 0) for i in range(y.ndim)], mode)
        terms = [
            jnp.expand_dims(lax.slice_in_dim(padded, tap, tap + length, axis=axis), axis + 1)
            * jnp.asarray(row, y.dtype).reshape(-1, *[1] * (y.ndim - axis - 1))
            for tap, row in enumerate(weights)
            if row.any()
        ]
        y = sum(terms[1:], terms[0]).reshape(*y.shape[:axis], -1, *y.shape[axis + 1 :])
    return y
