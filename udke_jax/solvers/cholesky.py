"""Inverting Solve_K's matrix, in a basis where the image's mean touches only the first row and column."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from udke_jax.degradation.xla import HIGHEST, in_turn_on_cpu

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float

    Square = Float[Array, "n n"]
    Attempt = tuple[Float[Array, ""], Square]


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


def invert(system: System, alpha: Float[Array, ""]) -> Attempt:
    """Alpha, or the least weight above it at which rounding leaves the matrix invertible, and the `root`.

    That is the W with `W^T W = (matrix + weight)^-1`.
    """
    # A little of the mean's rounding error still reaches the other directions, by way of the right-hand side.
    trace = jnp.abs(jnp.diagonal(system.gram)).sum() + 1e-3 * len(system.gram) * system.energy
    return _invert(system.matrix(), alpha, trace)


def apply(root: Square, taps: Float[Array, "k k"], each: Float[Array, ""] | float = 0) -> Float[Array, "k k"]:
    """The inverse times `taps + each`."""
    half = jnp.matmul(root, _reflect(taps.ravel()) + each * _ones(root), precision=HIGHEST)
    return _reflect(jnp.matmul(half, root, precision=HIGHEST)).reshape(taps.shape)


def _ones(like: Float[Array, "n *rest"]) -> Float[np.ndarray, " n"]:
    """A vector of ones, in the new basis."""
    return (-(len(like) ** 0.5) * np.eye(1, len(like))[0]).astype(like.dtype)


def _reflect(v: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
    """Householder's reflection of a constant vector onto the first axis. It is its own inverse."""
    n = v.shape[-1]
    normal = np.eye(1, n)[0] + n**-0.5
    normal = (normal * 2**0.5 / np.linalg.norm(normal)).astype(v.dtype)
    return v - (v * normal).sum(-1, keepdims=True) * normal


@in_turn_on_cpu
def _invert(gram: Float[Array, "n n"], alpha: Float[Array, ""], trace: Float[Array, ""]) -> Attempt:
    eye = jnp.eye(len(gram), dtype=gram.dtype)
    rounding = jnp.finfo(gram.dtype).eps * trace
    start = jnp.maximum(alpha, rounding / len(gram) ** 0.5)

    def attempt(weight: Float[Array, ""]) -> Attempt:
        return weight, solve_triangular(jnp.linalg.cholesky(gram + weight * eye), eye, lower=True)

    def failed(last: Attempt) -> Bool[Array, ""]:
        # No exact eigenvalue is below the weight. One below the matrix's rounding error makes refinement diverge.
        weight, root = last
        least = jnp.maximum(weight / 2, rounding)
        return ~(_least_eigenvalue(root) >= least) & (weight < trace)  # The bound ends the search on NaN input.

    return lax.while_loop(failed, lambda last: attempt(4 * last[0]), attempt(jnp.where(start <= 0, 1, start)))


def _least_eigenvalue(root: Square) -> Float[Array, ""]:
    """Of the matrix that has this root, from above, by inverse iteration."""
    vector = root[-1]
    for _ in range(3):
        vector = ((root * (vector / jnp.abs(vector).max())).sum(1)[:, None] * root).sum(0)
    vector /= jnp.abs(vector).max()
    return (vector**2).sum() / ((root * vector).sum(1) ** 2).sum()
