"""Preconditioned conjugate gradients, for the problems that have no closed form.

JAX's own `cg` stops on the plain residual, which says little when the preconditioner spans many decades, and it does
not tell whether it converged.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

if TYPE_CHECKING:
    from collections.abc import Callable

    from jaxtyping import Array, Bool, Float, Int

    Vector = Float[Array, "*shape"]
    Operator = Callable[[Vector], Vector]

MOST_STEPS = 20_000


class _State(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    energy: Float[Array, ""]  # The residual's squared norm under the preconditioner.
    steps: Int[Array, ""]


def conjugate_gradient(product: Operator, precondition: Operator, rhs: Vector, rough: bool = False) -> Vector:
    """The v with `product(v) = rhs`, or all NaN. A `rough` one has half the digits, and the caller must refine it."""
    eps, largest, digits = jnp.finfo(rhs.dtype).eps, jnp.abs(rhs).max(), 0.35 if rough else 0.7
    rhs = rhs / jnp.where(largest > 0, largest, 1)  # Squares of a small cotangent would underflow.
    first = precondition(rhs)
    start = dot(rhs, first)
    # A system that needs more than the second bound has a condition number beyond this dtype.
    most = min(MOST_STEPS, int(0.3 / eps**0.5)) if rough else MOST_STEPS

    def unfinished(state: _State) -> Bool[Array, ""]:
        return (state.energy > eps ** (2 * digits) * jnp.abs(start)) & (state.steps < most)

    def step(state: _State) -> _State:
        image = product(state.direction)
        length = state.energy / dot(state.direction, image)
        residual = state.residual - length * image
        preconditioned = precondition(residual)
        energy = dot(residual, preconditioned)
        direction = preconditioned + energy / state.energy * state.direction
        return _State(state.solution + length * state.direction, residual, direction, energy, state.steps + 1)

    end = lax.while_loop(unfinished, step, _State(jnp.zeros_like(rhs), rhs, first, start, jnp.zeros_like(start, int)))
    # Rounding can take the updated residual far below the true one.
    residual = end.residual if rough else rhs - product(end.solution)
    converged = (end.steps < most) & (dot(residual, precondition(residual)) <= eps**0.5 * jnp.abs(start))
    return jnp.where(converged, largest * end.solution, jnp.nan)


def dot(a: Vector, b: Vector) -> Float[Array, ""]:
    return (a * b).sum()


def varying_alike(*arrays: Array) -> list[Array]:
    """Under `shard_map`, make each vary over the devices as any does. A loop's state cannot begin to do so midway."""
    zero = sum(jnp.zeros_like(array.ravel()[0]) for array in arrays)
    return [array + zero for array in arrays]


def require_converged(name: str, result: Array, *inputs: Array | None) -> Array:
    """Turn NaN from finite inputs into an error, where values can be inspected."""
    if isinstance(result, jax.core.Tracer) or jnp.isfinite(result).all():
        return result
    if all(array is None or jnp.isfinite(array).all() for array in inputs):
        raise FloatingPointError(f"{name} did not converge in {result.dtype}; raise alpha, or use float64")
    return result
