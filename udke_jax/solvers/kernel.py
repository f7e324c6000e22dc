"""Solve_K: the kernel that best explains y given a sharp image."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

from udke_jax.degradation import checks
from udke_jax.degradation.phases import HIGHEST
from udke_jax.solvers.gram import normal_equations
from udke_jax.solvers.lapack import in_turn_on_cpu

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Bool, Float

    Attempt = tuple[Float[Array, ""], Float[Array, "n n"]]


def solve_k(
    y: ArrayLike,
    x: ArrayLike,
    kernel: ArrayLike,
    alpha: ArrayLike,
    scale: int = 2,
    method: str = "auto",
    boundary: str = "wrap",
) -> Float[Array, "*batch k k"]:
    """Minimise `|degrade(x, k) - y|^2 + alpha |k - kernel|^2` over k, summed over pixels and channels.

    The result is neither clipped nor normalised. The leading axes of all four arrays broadcast.

    Args:
        y: LR images `(..., H / scale, W / scale, C)`.
        x: HR images `(..., H, W, C)`.
        kernel: The kernel to stay near, `(..., k, k)` with k odd. It sets the size of the result.
        alpha: A weight of at least 0, or one for each batch member. One below the rounding error of
            the Gram matrix, 0 included, is raised to that level, so the result stays finite.
        scale: A positive integer, static under jit.
        method: "fft", "conv" or "auto". All are exact.
        boundary: "wrap", or "valid" to use only the LR pixels whose window lies inside x.

    >>> from udke_jax import degrade
    >>> x = jax.random.uniform(jax.random.key(0), (32, 32, 3))
    >>> true = jnp.arange(9.0).reshape(3, 3) / 36
    >>> bool(jnp.allclose(solve_k(degrade(x, true), x, jnp.zeros((3, 3)), 1e-4), true, atol=1e-4))
    True
    """
    scale = checks.as_scale(scale)
    y, x, kernel, alpha = checks.as_problem(y, x, kernel, alpha, scale)
    gram, rhs = normal_equations(y, x, kernel.shape[-1], scale, method, boundary)
    return _solve(gram, rhs, kernel, alpha)


@jax.jit
@partial(jnp.vectorize, signature="(n,n),(n),(k,k),()->(k,k)")
def _solve(
    gram: Float[Array, "n n"], rhs: Float[Array, " n"], kernel: Float[Array, "k k"], alpha: Float[Array, ""]
) -> Float[Array, "k k"]:
    eye = jnp.eye(len(gram), dtype=gram.dtype)
    floor, factor = _factorise(*lax.stop_gradient((gram, alpha)))
    matrix = gram + jnp.where(alpha >= floor, alpha, floor) * eye
    # Solving for the step leaves the kernel as it was in any direction that x says nothing about.
    step = lax.custom_linear_solve(
        lambda v: jnp.matmul(matrix, v, precision=HIGHEST),
        rhs - jnp.matmul(gram, kernel.ravel(), precision=HIGHEST),
        lambda _, v: _substitute(factor, v),
        symmetric=True,
    )
    return kernel + step.reshape(kernel.shape)


@in_turn_on_cpu
def _substitute(factor: Float[Array, "n n"], v: Float[Array, " n"]) -> Float[Array, " n"]:
    return cho_solve((factor, True), v)


@in_turn_on_cpu
def _factorise(gram: Float[Array, "n n"], alpha: Float[Array, ""]) -> Attempt:
    """Alpha, or the least weight above it that rounding leaves positive definite, and its Cholesky factor."""
    eye, trace = jnp.eye(len(gram), dtype=gram.dtype), jnp.abs(jnp.diagonal(gram)).sum()
    start = jnp.maximum(alpha, jnp.finfo(gram.dtype).eps * trace / len(gram) ** 0.5)

    def attempt(weight: Float[Array, ""]) -> Attempt:
        return weight, jnp.linalg.cholesky(gram + weight * eye)

    def failed(last: Attempt) -> Bool[Array, ""]:
        # No exact pivot is below the weight, and a NaN one fails this too. The bound ends the search on NaN input.
        weight, factor = last
        return ~(jnp.diagonal(factor) ** 2 >= weight / 2).all() & (weight < trace)

    return lax.while_loop(failed, lambda last: attempt(4 * last[0]), attempt(jnp.where(start <= 0, 1, start)))
