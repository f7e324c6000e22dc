"""One data-parallel training step: simulate, differentiate the loss, average over the devices, and update."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from udke_jax.model.weights import Weights, assemble, shapes_of
from udke_jax.simulation.example import margin
from udke_jax.training.api import matmul_precision, metrics_of, simulate_each
from udke_jax.training.config import LEARNERS
from udke_jax.training.optimiser import make_optimiser

if TYPE_CHECKING:
    from collections.abc import Sequence

    from jaxtyping import Array, Bool, Float, Int, UInt8
    from ml_collections import ConfigDict

    from udke_jax.training.config import Phase


EVERYWHERE, SPLIT = PartitionSpec(), PartitionSpec("data")


class State(NamedTuple):
    weights: Weights
    optimiser: Any
    bad_steps: Int[Array, ""]  # Non-finite steps in a row.


class Batch(NamedTuple):
    crops: UInt8[Any, "batch side side 3"]
    members: Int[Any, " batch"]  # The place in the whole batch, so that randomness ignores the device count.
    stop: Bool[Any, " batch"]  # A host's wish to stop, which all hosts must learn at the same step.


def make_mesh(devices: Sequence[Any] | None = None) -> Mesh:
    return Mesh(np.array(sorted(devices or jax.devices(), key=lambda device: device.process_index)), ("data",))


def place(tree: Any, mesh: Mesh, spec: PartitionSpec = EVERYWHERE) -> Any:
    """Global arrays from this host's share of each."""
    return jax.tree.map(
        lambda a: jax.make_array_from_process_local_data(NamedSharding(mesh, spec), np.asarray(a)), tree
    )


def first_state(weights: Weights, train: ConfigDict) -> State:
    return State(weights, make_optimiser(train).init(weights), jnp.zeros((), jnp.int32))


def crop_side(phase: Phase, camera: ConfigDict) -> int:
    scale = phase.model.scale
    return (-(-phase.train.patch // scale) + 2 * margin(camera, phase.model.kernel_size, scale)) * scale


def make_gradient(config: ConfigDict, phase: Phase, mesh: Mesh) -> Any:
    """`(weights, batch, pool, step) -> (gradient, metrics)`, both averaged over the whole batch."""
    train = phase.train

    def loss(weights: Weights, crops: Array, keys: Array, pool: Array) -> tuple[Array, dict[str, Array]]:
        batch = simulate_each(keys, crops, pool, config.camera, phase.model)
        metrics = metrics_of(assemble(phase.model, weights), batch, train)
        return metrics["loss"], metrics

    # Unchecked, each device's gradient is that of its own share, and the one pmean below is the only traffic.
    @partial(
        jax.shard_map,
        mesh=mesh,
        in_specs=(EVERYWHERE, SPLIT, EVERYWHERE, EVERYWHERE),
        out_specs=EVERYWHERE,
        check_vma=False,
    )
    def gradient(weights: Weights, batch: Batch, pool: Float[Array, "n k k"], step: Int[Array, ""]) -> Any:
        key = jax.random.fold_in(jax.random.key(config.seed), step)
        inputs = batch.crops, jax.vmap(partial(jax.random.fold_in, key))(batch.members)
        grad = jax.jit(lambda part: jax.grad(loss, has_aux=True)(weights, *part, pool))
        if train.accumulate == 1:
            total = grad(inputs)
        else:
            parts = jax.tree.map(lambda a: a.reshape(train.accumulate, -1, *a.shape[1:]), inputs)
            zero = optax.tree.zeros_like(jax.eval_shape(grad, jax.tree.map(lambda a: a[0], parts)))
            total, _ = lax.scan(
                lambda so_far, part: (optax.tree.add_scale(so_far, 1 / train.accumulate, grad(part)), None), zero, parts
            )
        return lax.pmean((total[0], {**total[1], "stop": batch.stop.astype(jnp.float32).max()}), "data")

    return gradient


def make_step(config: ConfigDict, phase: Phase, mesh: Mesh) -> Any:
    """`(state, batch, pool, step, learning rate) -> (state, metrics)`. The old state is donated."""
    gradient, optimiser = make_gradient(config, phase, mesh), make_optimiser(phase.train)

    def step(state: State, batch: Batch, pool: Array, number: Array, rate: Array) -> tuple[State, dict[str, Array]]:
        with matmul_precision(phase.train):  # Custom derivatives are traced after the loss has returned.
            grads, metrics = gradient(state.weights, batch, pool, number)
            updates, moments = optimiser.update(grads, state.optimiser, state.weights)
        weights = optax.tree.add_scale(state.weights, rate, updates)
        norm = optax.tree.norm(grads)
        good = jnp.isfinite(metrics["loss"] + norm + optax.tree.norm(weights))
        weights, moments = optax.tree.where(good, (weights, moments), (state.weights, state.optimiser))
        bad_steps = jnp.where(good, 0, state.bad_steps + 1)
        metrics |= {f"gradient_norm/{part}": optax.tree.norm(own) for part, own in _by_part(grads, phase).items()}
        return State(weights, moments, bad_steps), {**metrics, "gradient_norm": norm, "bad_steps": bad_steps}

    return jax.jit(step, donate_argnums=0, out_shardings=NamedSharding(mesh, EVERYWHERE))


def lower_step(config: ConfigDict, phase: Phase, mesh: Mesh, kernels: int) -> jax.stages.Lowered:
    """From shapes alone, so it needs no memory on the devices, nor the devices. `kernels` is the size of the pool."""

    def spread(tree: Any, spec: PartitionSpec = EVERYWHERE) -> Any:
        return jax.tree.map(lambda a: like(a.shape, a.dtype, sharding=NamedSharding(mesh, spec)), tree)

    like, count, side = jax.ShapeDtypeStruct, phase.train.batch, crop_side(phase, config.camera)
    weights = {name: like(shape, np.float32) for name, shape in shapes_of(phase.model).items()}
    state = jax.eval_shape(lambda values: first_state(values, phase.train), weights)
    batch = Batch(like((count, side, side, 3), np.uint8), like((count,), np.int32), like((count,), bool))
    pool = like((kernels, phase.model.kernel_size, phase.model.kernel_size), np.float32)
    inputs = spread(state), spread(batch, SPLIT), spread(pool), like((), np.int32), like((), np.float32)
    return make_step(config, phase, mesh).lower(*inputs)


def _by_part(grads: Weights, phase: Phase) -> dict[str, list[Array]]:
    """The gradients of each part that this phase trains."""
    parts: dict[str, list[Array]] = {}
    for name, grad in grads.items():
        if name.startswith(LEARNERS[phase.train.learn]):
            parts.setdefault(name.partition("/")[0], []).append(grad)
    return parts
