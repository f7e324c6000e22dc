"""Conjugate gradients, for the problems that have no closed form.

JAX's own `cg` stops on the plain residual, which says little when the preconditioner spans many decades, and it does
not tell whether it converged.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

    Vector = Float[Array, "*shape"]
    Scalar = Float[Array, ""]
    Flag = Bool[Array, ""] | bool

Operator = Callable[[Array], Array]

MOST_STEPS = 20_000
STEPS_A_TURN = 4  # On an accelerator, where each turn of a loop waits for the host.
MOST_REFINEMENTS = 8  # If so many corrections do not shrink, they are rounding error.


def tolerance(array: Array) -> float:
    """The relative error at which a solve fails: 3e-3 in float32, and 1e-7 in float64."""
    return 8 * float(jnp.finfo(array.dtype).eps) ** 0.5


def dot(a: Vector | float, b: Vector) -> Scalar:
    return (a * b).sum()


def nan_unless(accurate: Bool[Array, "..."] | bool, value: Array) -> Array:
    """As a factor, so that derivatives are NaN too."""
    return value * jnp.where(accurate, 1, jnp.nan)


def varying_alike(*arrays: Array) -> list[Array]:
    """Under `shard_map`, make each vary over the devices as any does. A loop's state cannot begin to do so midway."""
    zero = sum(jnp.zeros_like(array.ravel()[0]) for array in arrays)
    return [array + zero for array in arrays]


class _State(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    energy: Scalar  # The residual's squared norm under the preconditioner.
    steps: Int[Array, ""]


def conjugate_gradient(
    product: Operator, precondition: Operator, rhs: Vector, rough: bool = False, most: int | None = None
) -> Vector:
    """The v with `product(v) = rhs`, or all NaN. A `rough` one has half the digits, and the caller must refine it."""
    eps = jnp.finfo(rhs.dtype).eps
    largest = jnp.abs(rhs).max()
    rhs = rhs / jnp.where(largest > 0, largest, 1)  # Squares of a small cotangent would underflow.
    first = precondition(rhs)
    start = dot(rhs, first)
    goal = eps ** (0.7 if rough else 1.4) * jnp.abs(start)
    most = most or min(MOST_STEPS, 100 + 50 * rhs.size)
    if rough:  # A system that needs more steps has a condition number beyond this dtype.
        most = min(most, int(0.3 / eps**0.5))

    def unfinished(state: _State) -> Flag:
        return (state.energy > goal) & (state.steps < most)

    @jax.jit
    def step(state: _State) -> _State:
        image = product(state.direction)
        length = state.energy / dot(state.direction, image)
        residual = state.residual - length * image
        preconditioned = precondition(residual)
        energy = dot(residual, preconditioned)
        direction = preconditioned + energy / state.energy * state.direction
        return _State(state.solution + length * state.direction, residual, direction, energy, state.steps + 1)

    def several_steps(state: _State) -> _State:
        for _ in range(STEPS_A_TURN):
            state = jax.tree.map(partial(jnp.where, unfinished(state)), step(state), state)
        return state

    turn = partial(lax.platform_dependent, cpu=step, default=several_steps)
    end = lax.while_loop(unfinished, turn, _State(jnp.zeros_like(rhs), rhs, first, start, jnp.zeros_like(start, int)))
    return jnp.where(end.energy <= goal, largest * end.solution, jnp.nan)


def refined(product: Operator, precondition: Operator, rhs: Vector, well_posed: Flag, dual: bool = False) -> Vector:
    """`conjugate_gradient`, repeated on its residual until the correction is within `tolerance`, or all NaN.

    Rounding can take the updated residual far below the true one, and a small residual can hide a large error. Only
    if the system is `well_posed` is one pass enough. A `dual` solution is measured under the matrix, which gives the
    size of the step that it stands for.
    """
    largest = jnp.abs(rhs).max()
    rhs = rhs / jnp.where(largest > 0, largest, 1)

    def correct(state: tuple) -> tuple:
        solution, _, passes = state
        residual = rhs - product(solution)
        step = conjugate_gradient(product, precondition, residual)
        solution += step
        error = dot(step, residual if dual else step)
        size = dot(solution, rhs if dual else solution)
        return solution, well_posed | (jnp.abs(error) <= tolerance(rhs) ** 2 * size), passes + 1

    def unfinished(state: tuple) -> Flag:
        solution, accurate, passes = state
        return ~accurate & (passes < MOST_REFINEMENTS) & jnp.isfinite(solution).all()

    start = jnp.zeros_like(rhs), jnp.zeros_like(largest, bool), jnp.zeros_like(largest, int)
    solution, accurate, _ = lax.while_loop(unfinished, correct, start)
    return nan_unless(accurate, largest * solution)


class Dual(NamedTuple):
    """The system `(W C + alpha) d = W r`, with `C = A A^T`.

    `A^T d` is the step s that minimises `sum(W (A s - r)^2) + alpha |s|^2`. Nothing divides by a weight or by alpha,
    so either may be 0.
    """

    gram: Operator  # The product with C.
    diagonal: Scalar  # Of C, roughly.
    largest: Scalar  # C's largest eigenvalue, or more.
    weights: Vector
    alpha: Scalar

    @property
    def ridge(self) -> Vector:
        """Alpha for each sample. At alpha = 0, one that does not count would have no equation."""
        return self.alpha + (self.weights * self.diagonal + self.alpha == 0)

    def solve(self, residual: Vector, solver: Callable[..., Vector]) -> Vector:
        """`solver(product, rhs=rhs)` is given `C + alpha / W`, scaled to a diagonal of 1s."""
        weights, ridge, diagonal, largest = lax.stop_gradient((self.weights, self.ridge, self.diagonal, self.largest))
        scaling = jnp.sqrt(weights / (weights * diagonal + ridge))
        damping = ridge / (weights * diagonal + ridge)
        bound = weights * largest + ridge

        def scaled(v: Vector) -> Vector:
            return scaling * self.gram(scaling * v) + damping * v

        def symmetric(rhs: Vector) -> Vector:
            return scaling * solver(scaled, rhs=scaling * rhs)

        def remainder(v: Vector) -> Vector:
            return largest * v - self.gram(v)

        # A derivative's right-hand side is no multiple of W. What a diagonal solve leaves of it is.
        return lax.custom_linear_solve(
            lambda dual: self.weights * self.gram(dual) + self.ridge * dual,
            self.weights * residual,
            solve=lambda _, rhs: rhs / bound + symmetric(remainder(rhs / bound)),
            transpose_solve=lambda _, rhs: (rhs + remainder(symmetric(rhs))) / bound,
        )
