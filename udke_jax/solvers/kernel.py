"""Solve_K: the kernel that best explains y given a sharp image."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from udke_jax.degradation import checks, fourier
from udke_jax.degradation.xla import standard_promotion
from udke_jax.solvers import cholesky
from udke_jax.solvers.active_set import Face, minimise
from udke_jax.solvers.gram import check_method, valid_lines
from udke_jax.solvers.iterative import Dual, Operator, conjugate_gradient, nan_unless, refined, tolerance, varying_alike
from udke_jax.solvers.kernel_cost import Cost, divide_in_dct

if TYPE_CHECKING:
    from jaxtyping import Float

    from udke_jax.solvers.iterative import Flag, Scalar
    from udke_jax.solvers.kernel_cost import Kernel, Planes

_norm = jnp.linalg.norm


@standard_promotion()
def solve_k(
    y: ArrayLike,
    x: ArrayLike,
    kernel: ArrayLike,
    alpha: ArrayLike,
    scale: int = 2,
    method: str = "auto",
    boundary: str = "wrap",
    *,
    weights: ArrayLike | None = None,
    constraint: str | None = None,
    floor_alpha: bool = False,
) -> Float[Array, "*batch k k"]:
    """Minimise `|degrade(x, k) - y|^2 + alpha |k - kernel|^2` over k, summed over pixels and channels.

    Without a constraint the result is neither clipped nor normalised. The leading axes of all arrays broadcast.
    If rounding error keeps it from the minimiser, it raises FloatingPointError, or under a transformation such as jit
    gives NaN.

    Args:
        y: LR images `(..., H / scale, W / scale, C)`.
        x: HR images `(..., H, W, C)`.
        kernel: The kernel to stay near, `(..., k, k)` with k odd. It sets the size of the result.
        alpha: A weight of at least 0, or one for each batch member. 0 gives the least-squares kernel, or if many
            kernels fit y exactly, the one nearest to `kernel`.
        scale: A positive integer, static under jit.
        method: How the Gram matrix is built: "fft", "conv" or "auto". All give the same kernel.
        boundary: "wrap", or "valid" to use only the LR pixels whose window lies inside x.
        weights: Non-negative, and broadcast to y. Each multiplies its sample's squared error, and a sample of
            weight 0 has no effect, even if it is NaN. So has a masked one, if y is a `numpy.ma` array.
        constraint: "nonnegative", or "simplex" for a non-negative kernel that sums to 1.
        floor_alpha: Raise an alpha that is lost in the Gram matrix's rounding error, and do not check the result.
            That solves another problem, but quickly and on any picture, as a layer of a network must.

    >>> from udke_jax import degrade
    >>> x = jax.random.uniform(jax.random.key(0), (32, 32, 3))
    >>> true = jnp.arange(9.0).reshape(3, 3) / 36
    >>> bool(jnp.allclose(solve_k(degrade(x, true), x, jnp.zeros((3, 3)), 1e-4), true, atol=1e-4))
    True
    """
    scale = checks.as_scale(scale)
    y, weights = checks.unmasked(y, weights)
    y, x, kernel, alpha = checks.as_problem(y, x, kernel, alpha, scale)
    size = kernel.shape[-1]
    check_method(method)
    lines = valid_lines(y, x, size, scale, boundary)
    checks.check_constraint(constraint)
    way = _quickest_way(size, int(np.prod(x.shape[-3:])), weights is not None, constraint)
    y, weights = checks.weigh(y, weights, lines)
    solved = _solve_k(y, x, kernel, alpha, weights, _Options(way, method, boundary, constraint, floor_alpha))
    return checks.require_solved("solve_k", solved, y, x, kernel)


def _quickest_way(size: int, samples: int, weighted: bool, constraint: str | None) -> str:
    """ "direct" factorises the Gram matrix. The others iterate, preconditioned by a rough "gram" or in the "dct"."""
    if jax.default_backend() == "cpu":  # Factorising takes size^6 steps, and iterating some thousands a sample.
        factorised = size <= 19 or (size <= 35 and size**6 < 4000 * samples and not constraint)
    else:  # Each turn of an iteration waits for the host.
        factorised = size <= 35
    if not factorised:
        return "dct"
    return "gram" if weighted or constraint else "direct"


class _Options(NamedTuple):
    way: str
    method: str
    boundary: str
    constraint: str | None
    floor_alpha: bool


class _Attempt(NamedTuple):
    kernel: Kernel
    solved: Flag
    easy: Flag  # Solved, and so well conditioned that the derivatives need no refinement.
    inverse: Array  # For the preconditioner: Cholesky's root, a rough Hessian, or its diagonal in the DCT's basis.


@partial(jax.jit, static_argnums=5)
def _solve_k(y: Array, x: Array, prior: Array, alpha: Array, weights: Array | None, options: _Options) -> Array:
    arrays = jax.tree.leaves([y, x, prior, alpha, weights])
    shapes = "(h,w,c),(H,W,c),(k,k),()" + ("" if weights is None else ",(h,w,c)")

    @partial(jnp.vectorize, signature=f"{shapes}->(k,k),(),(),(n,n)")
    def begin(*arrays: Array) -> _Attempt:
        solve = _solve_floored if options.floor_alpha else _solve_checked
        return solve(Cost.of(*varying_alike(*arrays)), options)

    def unless(done: Array, step: Callable[..., Kernel], kernel: Kernel) -> Kernel:
        """The whole batch skips a step that no member needs."""

        @jax.checkpoint
        @jax.jit  # As in `_attach`.
        @partial(jnp.vectorize, signature=f"(k,k),(),(n,n),{shapes}->(k,k)")
        def each(kernel: Kernel, solved: Array, inverse: Array, *arrays: Array) -> Kernel:
            return step(Cost.of(*varying_alike(*arrays)), kernel, solved, inverse)

        return lax.cond(done.all(), lambda kernel, *_: kernel, each, kernel, solved, inverse, *arrays)

    def refine(cost: Cost, kernel: Kernel, solved: Array, inverse: Array) -> Kernel:
        # In reverse mode this step comes first, and the other mends what rounding did to it.
        return _attach(_harmless(cost, solved), kernel, inverse, options, refine=True)

    def in_dual_form(cost: Cost, kernel: Kernel, solved: Array, inverse: Array) -> Kernel:
        return jnp.where(solved, kernel, _solve_dual(cost, ~solved))

    kernel, solved, easy, inverse = begin(*arrays)
    if options.floor_alpha:
        return kernel
    kernel = unless(easy, refine, kernel)
    return nan_unless(solved[..., None, None], kernel) if options.constraint else unless(solved, in_dual_form, kernel)


def by_iteration(cost: Any, constraint: str | None, floor_alpha: bool) -> Array:
    """The minimiser of another cost with `Cost`'s `descent`, `product` and `dct_diagonal`, or NaN."""
    solve = _solve_floored if floor_alpha else _solve_checked
    attempt = solve(cost, _Options("dct", "auto", "wrap", constraint, floor_alpha))
    return nan_unless(attempt.solved, attempt.kernel)


def _least_weight(cost: Cost) -> Scalar:
    return jnp.maximum(cost.alpha, cost.rounding / cost.prior.shape[-1])


def _harmless(cost: Cost, solved: Flag) -> Cost:
    """A problem that is not solved must not bring NaN into the derivatives of its dual form."""
    return cost._replace(alpha=jnp.where(solved, cost.alpha, 1 + 1e3 * lax.stop_gradient(cost.rounding)))


def _rough_hessian(cost: Cost, options: _Options) -> Callable[[Scalar], Array]:
    """From alpha to what `_preconditioner` takes."""
    cost = cost.tapered() if options.boundary == "valid" else cost
    if options.way == "dct":
        return partial(jnp.add, cost.dct_diagonal())
    gram = cost.rough_gram()
    return lambda alpha: gram + alpha * jnp.eye(len(gram), dtype=gram.dtype)


def _preconditioner(inverse: Array, options: _Options) -> Callable[[Face], Operator]:
    if options.way != "gram":
        return lambda _: partial(cholesky.apply if options.way == "direct" else divide_in_dct, inverse)
    if options.constraint:
        return lambda face: cholesky.inverse_on(face.free, inverse)
    whole = cholesky.inverse_on(jnp.ones((math.isqrt(len(inverse)),) * 2, bool), inverse)
    return lambda _: whole


def _factorise(cost: Cost, options: _Options) -> tuple[cholesky.Factor, Kernel, Kernel]:
    """The Gram matrix's factor, the kernel that it gives, and a step of refinement against the images themselves."""
    system, *descent = cost.linearised(options.method, options.boundary)
    factor = cholesky.factorise(system.matrix(), _least_weight(cost), cost.rounding)
    if options.floor_alpha:
        cost = cost._replace(alpha=factor.weight)
    kernel = cost.prior + cholesky.apply(factor.root, *descent)
    return factor, kernel, cholesky.apply(factor.root, cost.descent(kernel))


def _solve_floored(cost: Cost, options: _Options) -> _Attempt:
    """The minimiser at the least of a series of alphas that rounding error allows."""
    fixed = lax.stop_gradient(cost)
    if options.way == "direct":
        factor, kernel, step = _factorise(fixed, options)
        alpha = factor.weight
        inverse = factor.root
        kernel += step
    else:
        hessian = _rough_hessian(fixed, options)

        def attempt(last: tuple[Scalar, Kernel]) -> tuple[Scalar, Kernel]:
            raised = fixed._replace(alpha=16 * last[0])
            precondition = _preconditioner(hessian(raised.alpha), options)
            return raised.alpha, minimise(raised, precondition, fixed.prior, options.constraint)

        def failed(last: tuple[Scalar, Kernel]) -> Flag:
            return jnp.isnan(last[1]).any() & (last[0] < jnp.maximum(fixed.alpha, 256 * fixed.rounding))

        alpha, kernel = lax.while_loop(failed, attempt, (_least_weight(fixed) / 16, fixed.prior * jnp.nan))
        inverse = hessian(alpha)
    cost = cost._replace(alpha=_least_weight(cost) * (alpha / _least_weight(fixed)))
    return _Attempt(_attach(cost, kernel, inverse, options), True, True, inverse)


def _solve_checked(cost: Cost, options: _Options) -> _Attempt:
    """The minimiser, if rounding error lets it be found in this form."""
    fixed = lax.stop_gradient(cost)
    if options.way == "direct":
        factor, kernel, step = _factorise(fixed, options)
        inverse = factor.root
        kernel += step
        shrink = (factor.weight - fixed.alpha + fixed.rounding) / factor.least  # Of the error, by a refinement.
        error = shrink * _norm(step)
        solved = (shrink < 0.3) & (error <= tolerance(step) / 8 * _norm(kernel))
        easy = shrink < 32 * tolerance(step)
        well_posed = (shrink < 0.3) | (fixed.alpha >= fixed.rounding / 30)
    else:
        kernel = fixed.prior
        inverse = _rough_hessian(fixed, options)(fixed.alpha + fixed.rounding / kernel.shape[-1] ** 4)
        solved = jnp.zeros_like(fixed.alpha, bool)
        easy = fixed.alpha >= 3 * fixed.rounding
        well_posed = fixed.alpha >= fixed.rounding / 30

    # Small steps prove nothing in a direction that the cost hardly bends in. So a problem that may have one is solved
    # again from a disturbed start, and must come to the same kernel.
    def attempt(state: tuple) -> tuple:
        last, _, attempts = state
        sizes = jnp.abs(last) if options.constraint else _norm(last) / last.size**0.5
        start = last + 0.1 * attempts * sizes * _probe(last)
        kernel = minimise(fixed, _preconditioner(inverse, options), start, options.constraint)
        unmoved = _norm(kernel - last) <= 2 * tolerance(last) * _norm(last)
        returned = (attempts > 0) & unmoved
        return kernel, jnp.isfinite(kernel).all() & (well_posed | returned), attempts + 1

    def unfinished(state: tuple) -> Flag:
        kernel, solved, attempts = state
        return ~solved & (attempts < 2) & jnp.isfinite(kernel).all()

    kernel, solved, _ = lax.while_loop(unfinished, attempt, (kernel, solved, jnp.zeros_like(fixed.alpha)))
    if not options.constraint:  # With fewer samples than taps, only the dual form's derivatives survive a small alpha.
        solved &= ~fixed.underdetermined | (fixed.alpha >= 1e6 * fixed.rounding)
    kernel = _attach(_harmless(cost, solved), jnp.where(solved, kernel, 0), inverse, options)
    return _Attempt(kernel, solved, solved & easy, inverse)


def _solve_dual(cost: Cost, wanted: Flag) -> Kernel:
    """`prior + P^T (W P P^T + alpha)^-1 W (y - P prior)`, or NaN. This form leaves alone what x says nothing about."""

    @jax.jit
    def spread(dual: Planes) -> Kernel:
        return cost.correlate(fourier.spectrum(dual))

    @jax.jit
    def blur(change: Kernel) -> Planes:
        return fourier.planes(cost.blur(change), cost.shape)

    residual = cost.residual(cost.prior)
    weights = jnp.ones_like(residual) if cost.weights is None else cost.weights
    diagonal = lax.stop_gradient(cost.prior.size * ((cost.pair.x + cost.mean) ** 2).mean())
    largest = diagonal * jnp.count_nonzero(weights)
    eps = jnp.finfo(residual.dtype).eps

    def solve(rhs: Planes, wanted: Flag) -> tuple[Kernel, Scalar]:
        """The step, and about its error if `rhs` is rounded."""
        system = Dual(lambda dual: blur(spread(dual)), diagonal, largest, wanted * weights, cost.alpha)
        dual = system.solve(rhs, partial(conjugate_gradient, precondition=lambda v: v, most=100 + 4 * cost.prior.size))
        return spread(dual), eps * jnp.sqrt(largest) * _norm(lax.stop_gradient(dual))

    # A soft x says a little about every direction, down to rounding error. A random kernel's image shows that.
    found, error = lax.stop_gradient(solve(lax.stop_gradient(blur(_probe(cost.prior))), wanted))
    resolved = 10 * error <= tolerance(found) * _norm(found)
    # This form forgets the weights as alpha vanishes, which is right only while every sample can be fitted.
    resolved &= cost.underdetermined | ((weights == 0) | (weights == weights.max())).all()
    # A residual that is all rounding error could not be fitted.
    largest_residual = jnp.abs(residual * (weights > 0)).max()
    rounded = largest_residual <= 8 * eps * jnp.sqrt(diagonal) * _norm(cost.prior)
    step, error = solve(residual - lax.stop_gradient(rounded * residual), wanted & resolved)
    kernel = cost.prior + step
    return nan_unless(~wanted | resolved & (error <= tolerance(kernel) * _norm(kernel)), kernel)


def _probe(like: Kernel) -> Float[np.ndarray, "*grid k k"]:
    return np.random.default_rng(0).standard_normal(like.shape).astype(like.dtype)


def _attach(cost: Cost, kernel: Kernel, inverse: Array, options: _Options, refine: bool = False) -> Kernel:
    """The minimiser plus a Newton step. The cost is quadratic, so the step is 0, and has all of its derivatives.

    `descent(kernel + step) = 0` is made linear by a second unknown, which equals 1. Then nothing is evaluated until a
    derivative is taken. A `custom_jvp`, and so `lax.custom_root`, would lose the second derivative inside `lax.scan`.
    """
    face = Face.of(kernel > 0, options.constraint)

    def taps(unknowns: Float[Array, " unknowns"]) -> Kernel:
        return face.project(unknowns[:-1].reshape(kernel.shape))

    # Each is jitted to keep its constants inside: under shard_map, custom_linear_solve would make them vary.
    @jax.jit
    def equations(unknowns: Float[Array, " unknowns"]) -> Float[Array, " unknowns"]:
        one = unknowns[-1]
        return jnp.append(-face.project(cost.descent(one * kernel + taps(unknowns), one)), one)

    @jax.jit
    def newton(descent: Kernel) -> Kernel:
        precondition = face.restrict(_preconditioner(inverse, options)(face))
        if options.way == "direct" and not refine:
            return precondition(descent)
        return refined(face.restrict(cost.product), precondition, descent, well_posed=not refine)

    @jax.jit
    def solve(rhs: Float[Array, " unknowns"]) -> Float[Array, " unknowns"]:
        descent, _ = varying_alike(taps(rhs), kernel)
        return jnp.append(lax.cond(descent.any(), newton, lambda zero: zero, descent), rhs[-1])

    rhs = jnp.append(jnp.zeros_like(kernel), 1)
    step = lax.custom_linear_solve(equations, rhs, lambda _, v: solve(v), lambda _, v: solve(v))
    return kernel + taps(step)
