"""The optimiser and its learning rate."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import optax

from udke_jax.training.config import LEARNERS
from udke_jax.training.soap import scale_by_soap

if TYPE_CHECKING:
    from ml_collections import ConfigDict

    from udke_jax.model.weights import Weights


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
