"""Solve_K: the kernel that best explains y given a sharp image."""

from __future__ import annotations

from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from udke_jax.degradation import checks
from udke_jax.degradation.xla import HIGHEST
from udke_jax.solvers import cholesky, matrix_free
from udke_jax.solvers.conjugate_gradient import require_converged
from udke_jax.solvers.fit import Fit
from udke_jax.solvers.gram import check_method, valid_lines

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float

_WIDEST_DIRECT = {"wrap": 35, "valid": 15}  # Beyond these, iterating is quicker than factorising.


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
) -> Float[Array, "*batch k k"]:
    """Minimise `|degrade(x, k) - y|^2 + alpha |k - kernel|^2` over k, summed over pixels and channels.

    Without a constraint the result is neither clipped nor normalised. The leading axes of all arrays broadcast.
    Weights, constraints and wide kernels are solved by iteration. If that does not converge it raises
    FloatingPointError, or under a transformation such as jit gives NaN.

    Args:
        y: LR images `(..., H / scale, W / scale, C)`.
        x: HR images `(..., H, W, C)`.
        kernel: The kernel to stay near, `(..., k, k)` with k odd. It sets the size of the result.
        alpha: A weight of at least 0, or one for each batch member. Where rounding would swamp the
            matrix's smallest eigenvalue, it is raised until that stands clear, so the result stays finite.
        scale: A positive integer, static under jit.
        method: "fft", "conv" or "auto". All are exact.
        boundary: "wrap", or "valid" to use only the LR pixels whose window lies inside x.
        weights: Non-negative, and broadcast to y. Each multiplies its sample's squared error, and a sample of
            weight 0 has no effect, even if it is NaN. So has a masked one, if y is a `numpy.ma` array.
        constraint: "nonnegative", or "simplex" for a non-negative kernel that sums to 1.

    >>> from udke_jax import degrade
    >>> x = jax.random.uniform(jax.random.key(0), (32, 32, 3))
    >>> true = jnp.arange(9.0).reshape(3, 3) / 36
    >>> bool(jnp.allclose(solve_k(degrade(x, true), x, jnp.zeros((3, 3)), 1e-4), true, atol=1e-4))
    True
    """
    scale, (y, weights) = checks.as_scale(scale), checks.unmasked(y, weights)
    y, x, kernel, alpha = checks.as_problem(y, x, kernel, alpha, scale)
    size = kernel.shape[-1]
    check_method(method)
    lines = valid_lines(y, x, size, scale, boundary)
    if constraint not in (None, "nonnegative", "simplex"):
        raise ValueError(f"constraint is {constraint!r}; choose 'nonnegative', 'simplex' or None")
    if weights is None and constraint is None and size <= _WIDEST_DIRECT[boundary]:
        return _solve_k(y, x, kernel, alpha, method, boundary)
    valid, even = boundary == "valid", weights is None or (isinstance(weights, Real) and weights == 1)
    weighted = valid or not even
    y, weights = checks.weigh(y, weights, lines)
    solved = matrix_free.solve(y, x, kernel, alpha, weights, weighted=weighted, tapered=valid, constraint=constraint)
    return require_converged("solve_k", solved, y, x, kernel)


@partial(jax.jit, static_argnums=(4, 5))
@partial(jnp.vectorize, excluded={4, 5}, signature="(h,w,c),(H,W,c),(k,k),()->(k,k)")
def _solve_k(
    y: Float[Array, "h w c"],
    x: Float[Array, "height width c"],
    prior: Float[Array, "k k"],
    alpha: Float[Array, ""],
    method: str,
    boundary: str,
) -> Float[Array, "k k"]:
    fit = Fit.of(y, x, len(prior), method, boundary)
    fixed_fit, fixed_prior = lax.stop_gradient((fit, prior))
    system, descent = fixed_fit.linearised(fixed_prior)
    floor, root = cholesky.invert(system, lax.stop_gradient(alpha))
    problem = Problem(fit, prior, jnp.where(alpha >= floor, alpha, floor))
    # Solving for the step leaves the kernel as it was in any direction that x says nothing about.
    kernel = fixed_prior + cholesky.apply(root, *descent)
    # One step of refinement, against the images and not their rounded Gram matrix.
    kernel += cholesky.apply(root, lax.stop_gradient(problem).descent(kernel))
    return _as_solution(problem, kernel, root)


class Problem(NamedTuple):
    fit: Fit
    prior: Float[Array, "k k"]
    weight: Float[Array, ""]

    def descent(self, kernel: Float[Array, "k k"]) -> Float[Array, "k k"]:
        """Minus half the cost's gradient, which is 0 at the solution."""
        return self.fit.descent(kernel) + self.weight * (self.prior - kernel)

    def matrix(self) -> Float[Array, "n n"]:
        return self.fit.linearised(self.prior)[0].matrix() + self.weight * jnp.eye(
            self.prior.size, dtype=self.prior.dtype
        )


# Implicit differentiation of the optimality condition. `lax.custom_root` would do the same, but its linear solve
# cannot be transposed under `shard_map`.


@jax.custom_jvp
def _as_solution(problem: Problem, kernel: Float[Array, "k k"], root: Float[Array, "n n"]) -> Float[Array, "k k"]:
    return kernel


@_as_solution.defjvp
def _solution_jvp(primals: tuple[Problem, Array, Array], tangents: tuple[Problem, Array, Array]) -> tuple[Array, Array]:
    """`descent` stays 0. No derivative of the Gram matrix is needed."""
    problem, _, root = primals
    kernel = _as_solution(*primals)
    _, change = jax.jvp(lambda moved: moved.descent(kernel), (problem,), (tangents[0],))
    return kernel, cholesky.apply(_as_root(problem, root), change)


@jax.custom_jvp
def _as_root(problem: Problem, root: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return root


@_as_root.defjvp
def _root_jvp(primals: tuple[Problem, Array], tangents: tuple[Problem, Array]) -> tuple[Array, Array]:
    """`root^T root` stays the inverse. Only second and higher derivatives come here."""
    root = _as_root(*primals)
    _, change = jax.jvp(Problem.matrix, primals[:1], tangents[:1])
    return root, -0.5 * jnp.einsum("ij,jk,lk,lm->im", root, change, root, root, precision=HIGHEST)
