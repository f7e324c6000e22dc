"""A picture without the jump where its opposite edges meet."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from udke_jax.degradation import fourier

if TYPE_CHECKING:
    from jaxtyping import Float


def periodic_part(x: Float[Array, "*batch h w c"]) -> Float[Array, "*batch h w c"]:
    """x less the smoothest image that has the same jumps across its borders (Moisan, 2011)."""
    planes = jnp.moveaxis(x, -1, -3)
    h, w = x.shape[-3:-1]
    rows, columns = ((np.eye(1, n) - np.eye(1, n, n - 1))[0].astype(x.dtype) for n in (h, w))
    vertical = planes[..., -1:, :] - planes[..., :1, :]
    horizontal = planes[..., -1:] - planes[..., :1]
    jumps = rows[:, None] * vertical + columns * horizontal
    down = 2 * np.pi * np.fft.fftfreq(h)[:, None]
    across = 2 * np.pi * np.fft.rfftfreq(w)
    laplacian = 2 * np.cos(down) + 2 * np.cos(across) - 4
    laplacian[0, 0] = np.inf
    smooth = fourier.planes(fourier.spectrum(jumps) * (1 / laplacian).astype(x.dtype), (h, w))
    return jnp.moveaxis(planes - smooth, -3, -1)
