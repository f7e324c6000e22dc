"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight's gradient statistics. Optax does not have it.

A convolution's weight is taken as a tensor of taps, inputs and outputs, with a small basis for each of the three.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from udke_jax.degradation.xla import HIGHEST

if TYPE_CHECKING:
    from collections.abc import Sequence

    from jaxtyping import Array, Float, Int

    Square = Float[Array, "n n"]

MOMENTUM, DECAY = 0.9, 0.99
REFRESH = 10  # Steps between updates of the bases.


class Moments(NamedTuple):
    first: Float[Array, "*tensor"]
    second: Float[Array, "*tensor"]  # In the bases.
    covariances: tuple[Square, ...]
    bases: tuple[Square, ...]


class SoapState(NamedTuple):
    steps: Int[Array, ""]
    moments: Any


def scale_by_soap() -> optax.GradientTransformation:
    def init(weights: Any) -> SoapState:
        def start(weight: Array) -> Moments:
            zero = jnp.zeros_like(_tensor(weight))
            bases = tuple(jnp.eye(n, dtype=zero.dtype) for n in zero.shape if zero.ndim > 1)
            return Moments(zero, zero, tuple(map(jnp.zeros_like, bases)), bases)

        return SoapState(jnp.zeros((), jnp.int32), jax.tree.map(start, weights))

    def update(grads: Any, state: SoapState, weights: Any = None) -> tuple[Any, SoapState]:
        count, (leaves, tree) = state.steps + 1, jax.tree.flatten(grads)
        before = jax.tree.leaves(state.moments, lambda node: isinstance(node, Moments))
        moments = [_accumulate(m, _tensor(g)) for m, g in zip(before, leaves, strict=True)]
        steps = [_direction(m, count).reshape(g.shape) for m, g in zip(moments, leaves, strict=True)]
        moments = lax.cond(count % REFRESH == 1, lambda all_: [_refresh(m) for m in all_], lambda all_: all_, moments)
        return jax.tree.unflatten(tree, steps), SoapState(count, jax.tree.unflatten(tree, moments))

    return optax.GradientTransformation(init, update)


def _tensor(weight: Array) -> Array:
    return weight.reshape(-1, *weight.shape[2:]) if weight.ndim == 4 else weight


def _rotate(tensor: Array, bases: Sequence[Square]) -> Array:
    for basis in bases:  # Each product moves the first axis to the end, so they come round to their order.
        tensor = jnp.tensordot(tensor, basis, (0, 0), precision=HIGHEST)
    return tensor


def _accumulate(moments: Moments, grad: Array) -> Moments:
    rows = [jnp.moveaxis(grad, axis, 0).reshape(grad.shape[axis], -1) for axis in range(len(moments.bases))]
    covariances = tuple(jnp.matmul(r, r.T, precision=HIGHEST) for r in rows)
    return moments._replace(
        first=optax.incremental_update(grad, moments.first, 1 - MOMENTUM),
        second=optax.incremental_update(_rotate(grad, moments.bases) ** 2, moments.second, 1 - DECAY),
        covariances=optax.incremental_update(covariances, moments.covariances, 1 - DECAY),
    )


def _direction(moments: Moments, count: Int[Array, ""]) -> Array:
    first = _rotate(moments.first, moments.bases) / (1 - MOMENTUM**count)
    second = moments.second / (1 - DECAY**count)
    # Just after a refresh the second moment belongs to the old bases, and may be far too small in the new ones.
    return _rotate((first / (jnp.sqrt(second) + 1e-12)).clip(-2, 2), [basis.T for basis in moments.bases])


def _refresh(moments: Moments) -> Moments:
    """One step of orthogonal iteration for each basis, with the strongest directions first."""
    second, bases = moments.second, []
    for axis, (covariance, basis) in enumerate(zip(moments.covariances, moments.bases, strict=True)):
        scaled = covariance / (jnp.trace(covariance) + 1e-30)
        product = jnp.matmul(scaled, basis, precision=HIGHEST) + 1e-7 * basis
        order = jnp.argsort(-(basis * product).sum(0))
        second = jnp.take(second, order, axis)
        bases.append(jnp.linalg.qr(product[:, order])[0])
    return moments._replace(second=second, bases=tuple(bases))
