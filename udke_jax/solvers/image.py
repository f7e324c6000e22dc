"""Solve_X: the image that best explains y under a given kernel."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from udke_jax.degradation import checks, fourier
from udke_jax.degradation.blur import unchecked_adjoint, unchecked_degrade
from udke_jax.degradation.xla import standard_promotion, total
from udke_jax.solvers.gram import valid_lines
from udke_jax.solvers.iterative import Dual, Operator, conjugate_gradient, nan_unless, refined, tolerance, varying_alike

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from udke_jax.solvers.iterative import Scalar
    from udke_jax.solvers.kernel_cost import Kernel, Planes


@standard_promotion()
def solve_x(
    y: ArrayLike,
    x: ArrayLike,
    kernel: ArrayLike,
    alpha: ArrayLike,
    scale: int = 2,
    *,
    boundary: str = "wrap",
    weights: ArrayLike | None = None,
    floor_alpha: bool = False,
) -> Float[Array, "*batch height width c"]:
    """Minimise `|degrade(z, kernel) - y|^2 + alpha |z - x|^2` over z.

    With A the degradation, the minimiser is `x + A^T (A A^T + alpha)^-1 (y - A x)`. Nothing is clipped.
    The leading axes of all arrays broadcast. If rounding error keeps it from the minimiser, it
    raises FloatingPointError, or under a transformation such as jit gives NaN.

    Args:
        y: LR images `(..., H / scale, W / scale, C)`.
        x: The HR images to stay near, `(..., H, W, C)`.
        kernel: `(..., k, k)` with k odd.
        alpha: A weight of at least 0, or one for each batch member. 0 gives the exact fit nearest to x.
        scale: A positive integer, static under jit.
        boundary: "wrap", or "valid" to use only the LR pixels whose window lies inside x.
        weights: Non-negative, and broadcast to y. Each multiplies its sample's squared error, and a sample of
            weight 0 has no effect, even if it is NaN. So has a masked one, if y is a `numpy.ma` array.
        floor_alpha: Raise an alpha that is lost in rounding error, and do not check the result, as in `solve_k`.

    >>> from udke_jax import degrade
    >>> y, kernel = jnp.ones((4, 4, 1)), jnp.ones((3, 3)) / 9
    >>> z = solve_x(y, jnp.zeros((8, 8, 1)), kernel, 1e-6)
    >>> bool(jnp.allclose(degrade(z, kernel), y, atol=1e-4))
    True
    """
    scale = checks.as_scale(scale)
    y, weights = checks.unmasked(y, weights)
    y, x, kernel, alpha = checks.as_problem(y, x, kernel, alpha, scale)
    y, weights = checks.weigh(y, weights, valid_lines(y, x, kernel.shape[-1], scale, boundary))
    return checks.require_solved("solve_x", _solve_x(y, x, kernel, alpha, weights, scale, floor_alpha), y, x, kernel)


@partial(jax.jit, static_argnums=(5, 6))
def _solve_x(
    y: Array, x: Array, kernel: Array, alpha: Array, weights: Array | None, scale: int, floor_alpha: bool
) -> Float[Array, "*batch height width c"]:
    residual = jnp.moveaxis(y - unchecked_degrade(x, kernel, scale), -1, -3)
    if weights is None:
        dual = deconvolve(residual, kernel, alpha, scale)
    else:
        dual = _deconvolve_weighted(residual, kernel, alpha, jnp.moveaxis(weights, -1, -3), scale, floor_alpha)
    solved = x + unchecked_adjoint(jnp.moveaxis(dual, -3, -1), kernel, scale)
    if floor_alpha:
        return solved

    accurate = survives_rounding((kernel**2).sum((-2, -1)), dual, solved)
    if weights is None:
        accurate &= _is_resolved(kernel, alpha, scale, y.shape[-3:-1])
    return nan_unless(accurate[..., None, None, None], solved)


def survives_rounding(diagonal: Array, dual: Array, solved: Array) -> Bool[Array, "*batch"]:
    """The adjoint cancels most of a large dual, and leaves its rounding error. `diagonal` is that of `A A^T`."""
    dual_energy, energy = ((lax.stop_gradient(images) ** 2).sum((-3, -2, -1)) for images in (dual, solved))
    return jnp.finfo(dual.dtype).eps ** 2 * diagonal * dual_energy <= tolerance(dual) ** 2 * energy


@partial(jnp.vectorize, excluded={3}, signature="(c,h,w),(k,k),()->(c,h,w)")
def deconvolve(residual: Planes, kernel: Kernel, alpha: Scalar, scale: int) -> Planes:
    """`(A A^T + alpha)^-1 residual`, which the LR-size FFT makes a division. Leading axes broadcast.

    It gives 0 at a frequency where the divisor is rounding error.
    """
    divisor = power_of(kernel, scale, residual.shape[1:]) + alpha
    removed = divisor <= power_rounding(kernel)
    return filtered(residual, jnp.where(removed, 0, 1 / jnp.where(removed, 1, divisor)))


@partial(jnp.vectorize, excluded={2, 3}, signature="(k,k),()->()")
def _is_resolved(kernel: Kernel, alpha: Scalar, scale: int, shape: tuple[int, ...]) -> Bool[Array, ""]:
    """Whether each of `deconvolve`'s divisors stands clear of rounding error, or at alpha = 0 is nothing else."""
    divisor = power_of(kernel, scale, shape) + alpha
    clear = divisor >= power_rounding(kernel) / (32 * tolerance(kernel)) ** 2
    return (clear | (alpha == 0) & (divisor <= power_rounding(kernel))).all()


@partial(jnp.vectorize, excluded={4, 5}, signature="(c,h,w),(k,k),(),(c,h,w)->(c,h,w)")
def _deconvolve_weighted(
    residual: Planes, kernel: Kernel, alpha: Scalar, weights: Planes, scale: int, floor_alpha: bool
) -> Planes:
    residual, kernel, alpha, weights = varying_alike(residual, kernel, alpha, weights)
    power = power_of(kernel, scale, residual.shape[1:])
    diagonal = (power * fourier.parseval(weights.shape[1:]).astype(power.dtype)).sum()

    def inverse_of(gain: Array, ridge: Array) -> Operator:
        return partial(filtered, gain=1 / (gain * lax.stop_gradient(power + power_rounding(kernel)) + ridge))

    gram = Gram(partial(filtered, gain=power), inverse_of, diagonal, power.max(), power.min(), power_rounding(kernel))
    return weighted_dual(gram, residual, alpha, weights, floor_alpha)


class Gram(NamedTuple):
    """An operator's `C = A A^T`, on planes `(..., c, h, w)`."""

    product: Operator
    inverse_of: Callable[[Array, Array], Operator]  # Roughly `(gain * C + ridge)^-1`, with one of each for a channel.
    diagonal: Scalar
    largest: Scalar  # Bounds on its eigenvalues.
    least: Scalar | int
    rounding: Scalar


def weighted_dual(gram: Gram, residual: Array, alpha: Scalar, weights: Array, floor_alpha: bool) -> Array:
    """`(W A A^T + alpha)^-1 W residual`."""
    if floor_alpha:
        alpha = jnp.maximum(alpha, gram.rounding * weights.max())
    system = Dual(gram.product, gram.diagonal, gram.largest, weights, alpha)
    precondition = _preconditioner(gram.inverse_of, *lax.stop_gradient((gram.diagonal, weights, system.ridge)))
    if floor_alpha:
        return system.solve(residual, partial(conjugate_gradient, precondition=precondition))
    well_posed = alpha >= weights.max() * (1e-4 * gram.largest - gram.least)
    return system.solve(residual, partial(refined, precondition=precondition, well_posed=well_posed, dual=True))


def _preconditioner(inverse_of: Callable[..., Operator], diagonal: Scalar, weights: Array, ridge: Array) -> Operator:
    """The exact solve at one typical weight, for `A A^T + ridge / W` scaled to a diagonal of 1s."""

    def by_channel(values: Array) -> Float[Array, "c 1 1"]:
        return values.reshape(-1, *values.shape[-3:]).sum((0, 2, 3))[:, None, None]

    # The data's share of each sample's diagonal, and its typical value over the samples that have any.
    whole = weights * diagonal + ridge
    share = weights * diagonal / whole
    sums = by_channel(share)
    sums += sums == 0
    typical = by_channel(share**2) / sums
    lack = by_channel(share * ridge / whole) / sums + (typical == 0)  # 1 - typical, but exact.
    inverse = inverse_of(typical / jnp.where(diagonal > 0, diagonal, 1), lack)
    coupled = jnp.minimum(share / jnp.where(typical > 0, typical, 1), 1)
    root = jnp.sqrt(coupled)
    return lambda v: root * inverse(root * v) + (1 - coupled) * v


def power_of(kernel: Kernel, scale: int, shape: tuple[int, ...]) -> Float[Array, "h half"]:
    """The spectrum of `A A^T`."""
    gain = fourier.transfer(kernel, scale, shape)
    return total(gain.real**2 + gain.imag**2)


def power_rounding(kernel: Float[Array, "*kernels k k"]) -> Scalar:
    """Below this the power is rounding error, and dividing by it would amplify a frequency that A removes."""
    return (16 * jnp.finfo(kernel.dtype).eps * jnp.abs(kernel).sum()) ** 2


def filtered(planes: Planes, gain: Float[Array, "*c h half"]) -> Planes:
    return fourier.planes(fourier.spectrum(planes) * gain, planes.shape[-2:])
