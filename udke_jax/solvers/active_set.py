"""Minimising a convex quadratic over all kernels, over non-negative ones, or over those that also sum to 1.

Each step is Newton's on the free taps, with a projected line search. Taps that reach 0 are held there until the others
have reached their minimum, as in Lawson and Hanson's method, but many may be held or freed at once. Where no tap is
held or freed, as without a constraint, that is iterative refinement.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax

from udke_jax.solvers.conjugate_gradient import dot

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int

    Kernel = Float[Array, "k k"]

MOST_STEPS = 2_000
_MOST_REFINEMENTS = 8  # Steps in a row on the same taps. If they do not shrink, they are rounding error.


class Face(NamedTuple):
    """The changes that move only the free taps and, on the simplex, keep their sum."""

    free: Bool[Array, "k k"]
    simplex: bool

    @classmethod
    def of(cls, free: Bool[Array, "k k"], constraint: str | None) -> Face:
        return cls(free | (constraint is None), constraint == "simplex")

    def project(self, change: Kernel) -> Kernel:
        if self.simplex:
            change -= jnp.where(self.free, change, 0).sum() / self.free.sum()
        return jnp.where(self.free, change, 0)


class Quadratic(Protocol):
    def descent(self, kernel: Kernel) -> Kernel: ...
    def product(self, change: Kernel) -> Kernel: ...
    def newton_step(self, descent: Kernel, face: Face, rough: bool) -> Kernel: ...


class _State(NamedTuple):
    kernel: Kernel
    at_minimum: Bool[Array, ""]  # Over its own support.
    converged: Bool[Array, ""]
    refinements: Int[Array, ""]
    steps: Int[Array, ""]


def minimise(cost: Quadratic, start: Kernel, constraint: str | None) -> Kernel:
    """All NaN if it does not converge."""
    eps, simplex = jnp.finfo(start.dtype).eps, constraint == "simplex"

    def feasible(kernel: Kernel) -> Kernel:
        kernel = jnp.maximum(kernel, 0) if constraint else kernel
        return jnp.where(kernel.sum() == 0, 1 / kernel.size, kernel / kernel.sum()) if simplex else kernel

    def step(state: _State) -> _State:
        kernel, descent = state.kernel, cost.descent(state.kernel)
        if simplex:
            descent -= dot(descent, kernel)  # The sum's Lagrange multiplier.
        face = Face.of((kernel > 0) | (state.at_minimum & (descent > 0)), constraint)
        newton = cost.newton_step(descent, face, rough=True)
        inside = (kernel + newton >= 0).all() | (constraint is None)

        def too_far(length: Float[Array, ""]) -> Bool[Array, ""]:
            # This is `feasible(kernel + length * newton) - kernel`, without the kernel's rounding error.
            change = jnp.maximum(length * newton, -kernel)
            change = (change - kernel * change.sum()) / (1 + change.sum()) if simplex else change
            return ~inside & (dot(change, 2 * descent - cost.product(change)) < 0) & (length > eps)

        length = jnp.ones_like(kernel[0, 0])
        length = lax.while_loop(too_far, lambda length: length / 2, length) if constraint else length
        converged = state.at_minimum & (dot(newton, newton) <= eps * jnp.maximum(dot(kernel, kernel), eps * size))
        same_taps = inside & (face.free == Face.of(kernel > 0, constraint).free).all()
        moved = feasible(kernel + length * newton)
        return _State(moved, inside, converged, same_taps * (state.refinements + 1), state.steps + 1)

    def unfinished(state: _State) -> Bool[Array, ""]:
        hopeful = (state.steps < MOST_STEPS) & (state.refinements < _MOST_REFINEMENTS)
        return ~state.converged & hopeful & jnp.isfinite(state.kernel).all()

    no, size = jnp.zeros_like(start[0, 0], bool), dot(start, start)  # The size counts if the solution is 0.
    end = lax.while_loop(unfinished, step, _State(feasible(start), ~no, no, no.astype(int), no.astype(int)))
    return jnp.where(end.converged, end.kernel, jnp.nan)
