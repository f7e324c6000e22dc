"""Solve_X: the image that best explains y under a given kernel."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax

from udke_jax.degradation import checks, fourier
from udke_jax.degradation.blur import degrade, degrade_adjoint
from udke_jax.degradation.xla import total
from udke_jax.solvers.conjugate_gradient import conjugate_gradient, require_converged, varying_alike
from udke_jax.solvers.gram import valid_lines

if TYPE_CHECKING:
    from collections.abc import Callable

    from jaxtyping import Array, ArrayLike, Float

    Planes = Float[Array, "c h w"]


def solve_x(
    y: ArrayLike,
    x: ArrayLike,
    kernel: ArrayLike,
    alpha: ArrayLike,
    scale: int = 2,
    *,
    boundary: str = "wrap",
    weights: ArrayLike | None = None,
) -> Float[Array, "*batch height width c"]:
    """Minimise `|degrade(z, kernel) - y|^2 + alpha |z - x|^2` over z.

    With A the degradation, the minimiser is `x + A^T (A A^T + alpha)^-1 (y - A x)`. Nothing is clipped.
    The leading axes of all arrays broadcast. Weights and valid borders are solved by iteration. If that does not
    converge it raises FloatingPointError, or under a transformation such as jit gives NaN.

    Args:
        y: LR images `(..., H / scale, W / scale, C)`.
        x: The HR images to stay near, `(..., H, W, C)`.
        kernel: `(..., k, k)` with k odd.
        alpha: A weight of at least 0, or one for each batch member. 0 gives the exact fit nearest to x.
        scale: A positive integer, static under jit.
        boundary: "wrap", or "valid" to use only the LR pixels whose window lies inside x.
        weights: Non-negative, and broadcast to y. Each multiplies its sample's squared error, and a sample of
            weight 0 has no effect, even if it is NaN. So has a masked one, if y is a `numpy.ma` array.

    >>> y, kernel = jnp.ones((4, 4, 1)), jnp.ones((3, 3)) / 9
    >>> z = solve_x(y, jnp.zeros((8, 8, 1)), kernel, 1e-6)
    >>> bool(jnp.allclose(degrade(z, kernel), y, atol=1e-4))
    True
    """
    scale, (y, weights) = checks.as_scale(scale), checks.unmasked(y, weights)
    y, x, kernel, alpha = checks.as_problem(y, x, kernel, alpha, scale)
    lines = valid_lines(y, x, kernel.shape[-1], scale, boundary)
    if weights is None and not lines:
        return _solve_x(y, x, kernel, alpha, None, scale)
    y, weights = checks.weigh(y, weights, lines)
    return require_converged("solve_x", _solve_x(y, x, kernel, alpha, weights, scale), y, x, kernel)


@partial(jax.jit, static_argnums=5)
def _solve_x(
    y: Float[Array, "*batch h w c"],
    x: Float[Array, "*batch height width c"],
    kernel: Float[Array, "*batch k k"],
    alpha: Float[Array, "*batch"],
    weights: Float[Array, "*batch h w c"] | None,
    scale: int,
) -> Float[Array, "*batch height width c"]:
    residual = jnp.moveaxis(y - degrade(x, kernel, scale), -1, -3)
    if weights is None:
        dual = deconvolve(residual, kernel, alpha, scale)
    else:
        dual = _deconvolve_weighted(residual, kernel, alpha, jnp.moveaxis(weights, -1, -3), scale)
    return x + degrade_adjoint(jnp.moveaxis(dual, -3, -1), kernel, scale)


@partial(jnp.vectorize, excluded={3}, signature="(c,h,w),(k,k),()->(c,h,w)")
def deconvolve(
    residual: Float[Array, "c h w"], kernel: Float[Array, "k k"], alpha: Float[Array, ""], scale: int
) -> Float[Array, "c h w"]:
    """`(A A^T + alpha)^-1 residual`, which the LR-size FFT makes a division. Leading axes broadcast."""
    power = _power(kernel, scale, residual.shape[1:]) + jnp.maximum(alpha, 0)
    seen = power > _rounding(kernel)
    return _filter(residual, jnp.where(seen, 1 / jnp.where(seen, power, 1), 0))


@partial(jnp.vectorize, excluded={4}, signature="(c,h,w),(k,k),(),(c,h,w)->(c,h,w)")
def _deconvolve_weighted(
    residual: Planes, kernel: Float[Array, "k k"], alpha: Float[Array, ""], weights: Planes, scale: int
) -> Planes:
    """`(W C + alpha)^-1 W residual`, with `C = A A^T`. Nothing divides by a weight, so 0 is like any other."""
    residual, kernel, alpha, weights = varying_alike(residual, kernel, alpha, weights)
    power, floor = _power(kernel, scale, residual.shape[1:]), lax.stop_gradient(_rounding(kernel) * weights.max())
    alpha = jnp.where((alpha >= floor) & (alpha > 0), alpha, jnp.where(floor > 0, floor, 1))
    symmetric = _symmetric_solver(*lax.stop_gradient((power, alpha, weights)))
    # A derivative's right-hand side is no multiple of W. What a diagonal solve leaves of it is.
    diagonal, rest = lax.stop_gradient((weights * power.max() + alpha, power.max() - power))
    return lax.custom_linear_solve(
        lambda dual: weights * _filter(dual, power) + alpha * dual,
        weights * residual,
        solve=lambda _, rhs: rhs / diagonal + symmetric(_filter(rhs / diagonal, rest)),
        transpose_solve=lambda _, rhs: (rhs + _filter(symmetric(rhs), rest)) / diagonal,
    )


def _symmetric_solver(
    power: Float[Array, "h half"], alpha: Float[Array, ""], weights: Planes
) -> Callable[[Planes], Planes]:
    """For `(C + alpha / W)^-1`, scaled to a diagonal of 1s and preconditioned by the exact solve at one weight."""
    own = (power * fourier.parseval(weights.shape[1:]).astype(power.dtype)).sum()  # C's diagonal.
    diagonal = weights * own + alpha
    scaling = jnp.sqrt(weights / diagonal)
    # The data's share of each sample's diagonal, and its typical value over the samples that have any.
    share = weights * own / diagonal
    sums = jnp.maximum(share.sum((1, 2), keepdims=True), jnp.finfo(power.dtype).tiny)
    typical = (share**2).sum((1, 2), keepdims=True) / sums
    lack = (share * alpha / diagonal).sum((1, 2), keepdims=True) / sums + (typical == 0)  # 1 - typical, but exact.
    inverse = 1 / (typical * power / jnp.where(own > 0, own, 1) + lack)
    coupled = jnp.minimum(share / jnp.where(typical > 0, typical, 1), 1)

    def product(v: Planes) -> Planes:
        return scaling * _filter(scaling * v, power) + alpha / diagonal * v

    def precondition(v: Planes) -> Planes:
        return jnp.sqrt(coupled) * _filter(jnp.sqrt(coupled) * v, inverse) + (1 - coupled) * v

    return lambda rhs: scaling * conjugate_gradient(product, precondition, scaling * rhs)


def _power(kernel: Float[Array, "k k"], scale: int, shape: tuple[int, ...]) -> Float[Array, "h half"]:
    """The spectrum of `A A^T`."""
    gain = fourier.transfer(kernel, scale, shape)
    return total(gain.real**2 + gain.imag**2)


def _rounding(kernel: Float[Array, "k k"]) -> Float[Array, ""]:
    """Below this the power is rounding error, and dividing by it would amplify a frequency that A removes."""
    return (16 * jnp.finfo(kernel.dtype).eps * jnp.abs(kernel).sum()) ** 2


def _filter(planes: Planes, gain: Float[Array, "*c h half"]) -> Planes:
    return fourier.planes(fourier.spectrum(planes) * gain, planes.shape[1:])
