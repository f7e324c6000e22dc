"""Minimising a convex quadratic over non-negative kernels, or over those that also sum to 1.

Each step is Newton's on the free taps, with a projected line search. Taps that reach 0 are held there until the others
have reached their minimum, as in Lawson and Hanson's method, but many may be held or freed at once.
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


class Face(NamedTuple):
    """The changes that move only the free taps and, on the simplex, keep their sum."""

    free: Bool[Array, "k k"]
    simplex: bool

    def project(self, change: Kernel) -> Kernel:
        if self.simplex:
            change -= jnp.where(self.free, change, 0).sum() / self.free.sum()
        return jnp.where(self.free, change, 0)


class Quadratic(Protocol):
    def descent(self, kernel: Kernel) -> Kernel: ...
    def product(self, change: Kernel) -> Kernel: ...
    def newton_step(self, descent: Kernel, face: Face, digits: float) -> Kernel: ...


class _State(NamedTuple):
    kernel: Kernel
    at_minimum: Bool[Array, ""]  # Over its own support.
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


def minimise(cost: Quadratic, start: Kernel, simplex: bool) -> Kernel:
    """All NaN if it does not converge."""
    eps = jnp.finfo(start.dtype).eps

    def feasible(kernel: Kernel) -> Kernel:
        kernel = jnp.maximum(kernel, 0)
        return jnp.where(kernel.sum() == 0, 1 / kernel.size, kernel / kernel.sum()) if simplex else kernel

    def step(state: _State) -> _State:
        kernel, descent = state.kernel, cost.descent(state.kernel)
        if simplex:
            descent -= dot(descent, kernel)  # The sum's Lagrange multiplier.
        free = (kernel > 0) | (state.at_minimum & (descent > 0))
        newton = cost.newton_step(descent, Face(free, simplex), digits=0.4)
        inside = (kernel + newton >= 0).all()
        short = dot(newton, newton) <= eps * dot(kernel, kernel)
        lost_in_rounding = dot(newton, descent) <= eps**2 * dot(kernel, cost.product(kernel))

        def too_far(length: Float[Array, ""]) -> Bool[Array, ""]:
            change = feasible(kernel + length * newton) - kernel
            return ~inside & (dot(change, 2 * descent - cost.product(change)) < 0) & (length > eps)

        length = lax.while_loop(too_far, lambda length: length / 2, jnp.ones_like(kernel[0, 0]))
        converged = state.at_minimum & (short | lost_in_rounding)
        return _State(feasible(kernel + length * newton), inside, converged, state.steps + 1)

    def unfinished(state: _State) -> Bool[Array, ""]:
        return ~state.converged & (state.steps < MOST_STEPS) & jnp.isfinite(state.kernel).all()

    no = jnp.zeros_like(start[0, 0], bool)
    end = lax.while_loop(unfinished, step, _State(feasible(start), ~no, no, no.astype(int)))
    return jnp.where(end.converged, end.kernel, jnp.nan)
