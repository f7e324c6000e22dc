"""The optimiser and its learning rate."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float, Int
from ml_collections import ConfigDict

from udke_jax.degradation.xla import HIGHEST
from udke_jax.model.variables import Weights
from udke_jax.training.config import LEARNERS

Square = Float[Array, "n n"]

MOMENTUM, DECAY = 0.9, 0.99  # SOAP's.
REFRESH = 10  # Steps between updates of its bases.
_ADAM_SHARE = 0.3  # Of Muon's rate. Output layers diverge at the rate that suits the hidden ones.


def learning_rate(train: ConfigDict, step: int, begun: int = 0) -> float:
    """At a phase's step, counted from 0. The warm-up follows the step at which the optimiser's state was `begun`."""
    rate = train.learning_rate * min(1, (step - begun + 1) / max(train.warmup, 1))
    if train.halve_every:
        rate *= 0.5 ** (step // train.halve_every)
    if train.cooldown:
        rate *= min(1, (1 - step / train.steps) / train.cooldown)
    return float(rate)


def make_optimiser(train: ConfigDict) -> optax.GradientTransformation:
    """With a learning rate of 1: the step multiplies by the real one, so a skipped update does not delay it."""
    if train.optimiser == "adam":
        inner = optax.adamw(1.0, weight_decay=train.weight_decay)
    elif train.optimiser == "soap":
        inner = optax.chain(scale_by_soap(), optax.add_decayed_weights(train.weight_decay), optax.scale(-1))
    else:
        inner = optax.contrib.muon(
            1.0,
            adam_learning_rate=_ADAM_SHARE,
            consistent_rms=0.2,
            weight_decay=train.weight_decay,
            adam_b2=0.99,
            muon_weight_dimension_numbers=_matrices,
        )

    def roles(weights: Weights) -> dict[str, str]:
        return {name: "learn" if name.startswith(LEARNERS[train.learn]) else "freeze" for name in weights}

    clipped = optax.chain(optax.clip_by_global_norm(train.clip), inner)
    return optax.partition({"learn": clipped, "freeze": optax.set_to_zero()}, roles)


def _matrices(weights: Weights) -> dict[str, Any]:
    """Muon takes the hidden layers' matrices. Adam takes biases, output layers and the conditioning."""

    def axes(name: str, value: Any) -> Any:
        hidden = name.endswith(("/kernel", "/head", "/taps")) and not any(
            p in name for p in ("film", "context", "tail")
        )
        if not hasattr(value, "ndim"):  # Optax's placeholder for a weight that another optimiser has.
            return value
        if not hidden:
            return None
        return optax.contrib.MuonDimensionNumbers(tuple(range(value.ndim - 1)), value.ndim - 1)

    return {name: axes(name, value) for name, value in weights.items()}


class Moments(NamedTuple):
    first: Float[Array, "*tensor"]
    second: Float[Array, "*tensor"]  # In the bases.
    covariances: tuple[Square, ...]
    bases: tuple[Square, ...]


class SoapState(NamedTuple):
    steps: Int[Array, ""]
    moments: Any


def scale_by_soap() -> optax.GradientTransformation:
    """SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight's gradient statistics. Optax does not have it.

    A convolution's weight is taken as a tensor of taps, inputs and outputs, with a small basis for each of the three.
    """

    def init(weights: Any) -> SoapState:
        def start(weight: Array) -> Moments:
            zero = jnp.zeros_like(_tensor(weight))
            bases = tuple(jnp.eye(n, dtype=zero.dtype) for n in zero.shape if zero.ndim > 1)
            return Moments(zero, zero, tuple(map(jnp.zeros_like, bases)), bases)

        return SoapState(jnp.zeros((), jnp.int32), jax.tree.map(start, weights))

    def update(grads: Any, state: SoapState, weights: Any = None) -> tuple[Any, SoapState]:
        count = state.steps + 1
        leaves, tree = jax.tree.flatten(grads)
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
    second = moments.second
    bases = []
    for axis, (covariance, basis) in enumerate(zip(moments.covariances, moments.bases, strict=True)):
        scaled = covariance / (jnp.trace(covariance) + 1e-30)
        product = jnp.matmul(scaled, basis, precision=HIGHEST) + 1e-7 * basis
        order = jnp.argsort(-(basis * product).sum(0))
        second = jnp.take(second, order, axis)
        bases.append(jnp.linalg.qr(product[:, order])[0])
    return moments._replace(second=second, bases=tuple(bases))
