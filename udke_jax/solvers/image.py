"""Solve_X: the image that best explains y under a given kernel."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from udke_jax.degradation import checks, phases
from udke_jax.degradation.blur import degrade

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Complex, Float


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
    return _solve(y, x, kernel, alpha, scale)


@partial(jax.jit, static_argnums=4)
def _solve(
    y: Float[Array, "*batch h w c"],
    x: Float[Array, "*batch height width c"],
    kernel: Float[Array, "*batch k k"],
    alpha: Float[Array, "*batch"],
    scale: int,
) -> Float[Array, "*batch height width c"]:
    return x + _correction(y - degrade(x, kernel, scale), kernel, alpha, scale)


@partial(jnp.vectorize, excluded={3}, signature="(h,w,c),(k,k),()->(H,W,c)")
def _correction(
    residual: Float[Array, "h w c"], kernel: Float[Array, "k k"], alpha: Float[Array, ""], scale: int
) -> Float[Array, "height width c"]:
    """`A^T (A A^T + alpha)^-1 residual`: what Solve_X adds to x."""
    shape = residual.shape[:2]
    gain = phases.transfer(kernel, scale, shape)
    spread = (gain.conj() * inverse_power(gain, kernel, alpha))[:, None] * phases.spectrum(
        jnp.moveaxis(residual, -1, 0)
    )
    return phases.merge(phases.planes(spread, shape), scale)


def inverse_power(
    gain: Complex[Array, "phases h half"], kernel: Float[Array, "k k"], alpha: Float[Array, ""]
) -> Float[Array, "h half"]:
    """`(A A^T + alpha)^-1`, which the LR-size FFT makes diagonal. `gain` is the kernel's `phases.transfer`."""
    power = phases.total(gain.real**2 + gain.imag**2) + jnp.maximum(alpha, 0)
    # Below this the gain is rounding error, and dividing by it would amplify a frequency that A removes.
    seen = power > (16 * jnp.finfo(kernel.dtype).eps * jnp.abs(kernel).sum()) ** 2
    return jnp.where(seen, 1 / jnp.where(seen, power, 1), 0)
