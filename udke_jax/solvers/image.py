"""Solve_X: the image that best explains y under a given kernel."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from udke_jax.degradation import checks, fourier
from udke_jax.degradation.blur import degrade, degrade_adjoint
from udke_jax.degradation.xla import total

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float


def solve_x(
    y: ArrayLike, x: ArrayLike, kernel: ArrayLike, alpha: ArrayLike, scale: int = 2
) -> Float[Array, "*batch height width c"]:
    """Minimise `|degrade(z, kernel) - y|^2 + alpha |z - x|^2` over z.

    With A the degradation, the minimiser is `x + A^T (A A^T + alpha)^-1 (y - A x)`. Borders wrap, and
    nothing is clipped. The leading axes of all four arrays broadcast.

    Args:
        y: LR images `(..., H / scale, W / scale, C)`.
        x: The HR images to stay near, `(..., H, W, C)`.
        kernel: `(..., k, k)` with k odd.
        alpha: A weight of at least 0, or one for each batch member. 0 gives the exact fit nearest to x.
        scale: A positive integer, static under jit.

    >>> y, kernel = jnp.ones((4, 4, 1)), jnp.ones((3, 3)) / 9
    >>> z = solve_x(y, jnp.zeros((8, 8, 1)), kernel, 1e-6)
    >>> bool(jnp.allclose(degrade(z, kernel), y, atol=1e-4))
    True
    """
    scale = checks.as_scale(scale)
    y, x, kernel, alpha = checks.as_problem(y, x, kernel, alpha, scale)
    return _solve_x(y, x, kernel, alpha, scale)


@partial(jax.jit, static_argnums=4)
def _solve_x(
    y: Float[Array, "*batch h w c"],
    x: Float[Array, "*batch height width c"],
    kernel: Float[Array, "*batch k k"],
    alpha: Float[Array, "*batch"],
    scale: int,
) -> Float[Array, "*batch height width c"]:
    residual = jnp.moveaxis(y - degrade(x, kernel, scale), -1, -3)
    return x + degrade_adjoint(jnp.moveaxis(deconvolve(residual, kernel, alpha, scale), -3, -1), kernel, scale)


@partial(jnp.vectorize, excluded={3}, signature="(c,h,w),(k,k),()->(c,h,w)")
def deconvolve(
    residual: Float[Array, "c h w"], kernel: Float[Array, "k k"], alpha: Float[Array, ""], scale: int
) -> Float[Array, "c h w"]:
    """`(A A^T + alpha)^-1 residual`, which the LR-size FFT makes a division. Leading axes broadcast."""
    gain = fourier.transfer(kernel, scale, residual.shape[1:])
    power = total(gain.real**2 + gain.imag**2) + jnp.maximum(alpha, 0)
    # Below this the gain is rounding error, and dividing by it would amplify a frequency that A removes.
    seen = power > (16 * jnp.finfo(kernel.dtype).eps * jnp.abs(kernel).sum()) ** 2
    inverse = jnp.where(seen, 1 / jnp.where(seen, power, 1), 0)
    return fourier.planes(fourier.spectrum(residual) * inverse, residual.shape[1:])
