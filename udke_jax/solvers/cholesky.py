"""Inverting Solve_K's matrix, in a basis where the image's mean touches only the first row and column."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from udke_jax.degradation.xla import HIGHEST, in_turn_on_cpu

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    Square = Float[Array, "n n"]


class System(NamedTuple):
    """The matrix whose entry (i, j) is `gram[i, j] + cross[i] + cross[j] + energy`."""

    gram: Float[Array, "n n"]
    cross: Float[Array, " n"]
    energy: Float[Array, ""]

    def matrix(self) -> Square:
        """In the new basis."""
        ones = _ones(self.cross)
        cross = _reflect(self.cross)[:, None] * ones
        return _reflect(_reflect(self.gram).T) + cross + cross.T + self.energy * np.outer(ones, ones)


class Factor(NamedTuple):
    weight: Float[Array, ""]
    root: Square  # The W with `W^T W = (matrix + weight)^-1`.
    least: Float[Array, ""]  # The least eigenvalue of `matrix + weight`, from above.


@in_turn_on_cpu
def factorise(matrix: Square, weight: Float[Array, ""], rounding: Float[Array, ""]) -> Factor:
    """At this weight, or at 4, 16, ... times it if the matrix's `rounding` error leaves it too nearly singular."""
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    trace = rounding / jnp.finfo(matrix.dtype).eps

    def attempt(weight: Float[Array, ""]) -> Factor:
        root = solve_triangular(jnp.linalg.cholesky(matrix + weight * eye), eye, lower=True)
        return Factor(weight, root, _least_eigenvalue(root))

    def failed(last: Factor) -> Bool[Array, ""]:
        # No exact eigenvalue is below the weight. One below the matrix's rounding error makes refinement diverge.
        invertible = last.least >= jnp.maximum(last.weight / 2, rounding)
        return ~invertible & (last.weight < trace)  # The bound ends the search on NaN input.

    return lax.while_loop(failed, lambda last: attempt(4 * last.weight), attempt(weight))


def apply(root: Square, taps: Float[Array, "k k"], each: Float[Array, ""] | float = 0) -> Float[Array, "k k"]:
    """The inverse times `taps + each`."""
    half = jnp.matmul(root, _reflect(taps.ravel()) + each * _ones(root), precision=HIGHEST)
    return _reflect(jnp.matmul(half, root, precision=HIGHEST)).reshape(taps.shape)


def inverse_on(free: Bool[Array, "k k"], matrix: Square) -> Callable[[Array], Array]:
    """Roughly the inverse of the part of a matrix, in the taps' own basis, that joins the free taps."""
    rounding = jnp.finfo(matrix.dtype).eps * jnp.trace(matrix) / len(free)
    kept = free.ravel()[:, None] & free.ravel() | np.eye(len(matrix), dtype=bool)
    root = factorise(kept * matrix, rounding, rounding).root

    def inverse(taps: Float[Array, "k k"]) -> Float[Array, "k k"]:
        half = jnp.matmul(root, taps.ravel(), precision=HIGHEST)
        return jnp.matmul(half, root, precision=HIGHEST).reshape(taps.shape)

    return inverse


def _ones(like: Float[Array, "n *rest"]) -> Float[np.ndarray, " n"]:
    """A vector of ones, in the new basis."""
    return (-(len(like) ** 0.5) * np.eye(1, len(like))[0]).astype(like.dtype)


def _reflect(v: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
    """Householder's reflection of a constant vector onto the first axis. It is its own inverse."""
    n = v.shape[-1]
    normal = np.eye(1, n)[0] + n**-0.5
    normal = (normal * 2**0.5 / np.linalg.norm(normal)).astype(v.dtype)
    return v - (v * normal).sum(-1, keepdims=True) * normal


def _least_eigenvalue(root: Square) -> Float[Array, ""]:
    """Of the matrix that has this root, from above, by inverse iteration."""
    vector = root[-1]
    for _ in range(3):
        vector = ((root * (vector / jnp.abs(vector).max())).sum(1)[:, None] * root).sum(0)
    vector /= jnp.abs(vector).max()
    return (vector**2).sum() / ((root * vector).sum(1) ** 2).sum()
