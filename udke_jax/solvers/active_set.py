"""Minimising Solve_K's cost over all kernels, over non-negative ones, or over those that also sum to 1.

Each step is Newton's on the free taps, with a projected line search. Taps that reach 0 are held there until the others
have reached their minimum, as in Lawson and Hanson's method, but many may be held or freed at once. Where no tap is
held or freed, as without a constraint, that is iterative refinement.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from udke_jax.solvers.iterative import MOST_REFINEMENTS, Operator, conjugate_gradient, dot, tolerance
from udke_jax.solvers.kernel_cost import Cost

if TYPE_CHECKING:
    from jaxtyping import Bool, Int

    from udke_jax.solvers.iterative import Flag, Scalar
    from udke_jax.solvers.kernel_cost import Kernel

MOST_STEPS = 2_000


def _sums(kernels: Array) -> Array:
    """Of a kernel, or of each in a grid."""
    return kernels.sum((-2, -1), keepdims=True)


class Face(NamedTuple):
    """The changes that move only the free taps and, on the simplex, keep their sum."""

    free: Bool[Array, "*grid k k"]
    simplex: bool

    @classmethod
    def of(cls, free: Bool[Array, "*grid k k"], constraint: str | None) -> Face:
        return cls(free | (constraint is None), constraint == "simplex")

    def project(self, change: Kernel) -> Kernel:
        if self.simplex:
            change -= _sums(jnp.where(self.free, change, 0)) / _sums(self.free)
        return jnp.where(self.free, change, 0)

    def restrict(self, operator: Operator) -> Operator:
        return lambda change: self.project(operator(self.project(change)))


class _State(NamedTuple):
    kernel: Kernel
    at_minimum: Flag  # Over its own support.
    converged: Flag
    refinements: Int[Array, ""]  # Steps in a row on the same taps.
    steps: Int[Array, ""]


def minimise(cost: Cost, precondition: Callable[[Face], Operator], start: Kernel, constraint: str | None) -> Kernel:
    """The minimiser, or all NaN if the steps do not fall within `tolerance`."""
    eps = jnp.finfo(start.dtype).eps
    simplex = constraint == "simplex"

    def feasible(kernel: Kernel) -> Kernel:
        if constraint:
            kernel = jnp.maximum(kernel, 0)
        if simplex:
            kernel = jnp.where(_sums(kernel) == 0, 1 / kernel.shape[-1] ** 2, kernel / _sums(kernel))
        return kernel

    def step(state: _State) -> _State:
        kernel = state.kernel
        descent = cost.descent(kernel)
        if simplex:
            descent -= _sums(descent * kernel)  # The sum's Lagrange multiplier.
        face = Face.of((kernel > 0) | (state.at_minimum & (descent > 0)), constraint)
        product = face.restrict(cost.product)
        newton = conjugate_gradient(product, face.restrict(precondition(face)), face.project(descent), rough=True)
        inside = (kernel + newton >= 0).all() | (constraint is None)

        def too_far(length: Scalar) -> Flag:
            # This is `feasible(kernel + length * newton) - kernel`, without the kernel's rounding error.
            change = jnp.maximum(length * newton, -kernel)
            if simplex:
                change = (change - kernel * _sums(change)) / (1 + _sums(change))
            return ~inside & (dot(change, 2 * descent - cost.product(change)) < 0) & (length > eps)

        length = jnp.ones_like(cost.alpha)
        if constraint:
            length = lax.while_loop(too_far, lambda length: length / 2, length)
        size = jnp.maximum(dot(kernel, kernel), eps * dot(cost.prior, cost.prior))  # The solution may be 0.
        goal = jnp.where((state.refinements < 3) & (state.steps < 200), eps, tolerance(kernel) ** 2)
        converged = state.at_minimum & (dot(newton, newton) <= goal * size)
        same_taps = inside & (face.free == Face.of(kernel > 0, constraint).free).all()
        moved = feasible(kernel + length * newton)
        return _State(moved, inside, converged, same_taps * (state.refinements + 1), state.steps + 1)

    def unfinished(state: _State) -> Flag:
        hopeful = (state.steps < MOST_STEPS) & (state.refinements < MOST_REFINEMENTS)
        return ~state.converged & hopeful & jnp.isfinite(state.kernel).all()

    zero = jnp.zeros_like(cost.alpha, int)
    end = lax.while_loop(unfinished, step, _State(feasible(start), zero == 0, zero != 0, zero, zero))
    return jnp.where(end.converged, end.kernel, jnp.nan)
