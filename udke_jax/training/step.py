"""One data-parallel training step: simulate, differentiate the loss, average over the devices, and update."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, Int
from ml_collections import ConfigDict

from udke_jax.data.pipeline import Pairs
from udke_jax.degradation.xla import standard_promotion
from udke_jax.kernels.ops import resized
from udke_jax.model.interface import Model
from udke_jax.model.variables import Frozen, Weights, weights_of
from udke_jax.model.weights import build
from udke_jax.operators.blur import Blur
from udke_jax.resampling import shift
from udke_jax.simulation.example import Example, margin
from udke_jax.training.api import matmul_precision, recipe_loss, simulate_each, simulator
from udke_jax.training.config import LEARNERS, Phase, pair_share
from udke_jax.training.optimiser import make_optimiser

EVERYWHERE = PartitionSpec()
SPLIT = PartitionSpec("data")
_STATE = nnx.Not((nnx.Param, Frozen, nnx.RngKey))  # What running a model may change, such as batch statistics.


class State(NamedTuple):
    weights: Weights  # All of the model's variables, trained or not.
    optimiser: Any
    bad_steps: Int[Array, ""]  # Non-finite steps in a row.


class Batch(NamedTuple):
    crops: Float[Any, "batch side side 3"]
    members: Int[Any, " batch"]  # The place in the whole batch, so that randomness ignores the device count.
    stop: Bool[Any, " batch"]  # A host's wish to stop, which all hosts must learn at the same step.
    pairs: Pairs | None = None


def make_mesh(devices: Sequence[Any] | None = None) -> Mesh:
    return Mesh(np.array(sorted(devices or jax.devices(), key=lambda device: device.process_index)), ("data",))


def place(tree: Any, mesh: Mesh, spec: PartitionSpec = EVERYWHERE) -> Any:
    """Global arrays from this host's share of each."""
    return jax.tree.map(
        lambda a: jax.make_array_from_process_local_data(NamedSharding(mesh, spec), np.asarray(a)), tree
    )


def first_state(phase: Phase, weights: Weights | None = None, seed: int = 0) -> State:
    """With these weights, or else those of the user's model, or random ones."""
    weights = weights or weights_of(phase.parts.model or build(phase.model, seed))
    trained = _of_kind(phase.assemble(weights), nnx.Param)
    if not trained:
        raise ValueError("the model has no nnx.Param to train; leave a part of it unfrozen")
    return State(weights, make_optimiser(phase.train).init(trained), jnp.zeros((), jnp.int32))


def _of_kind(model: Model, kind: Any) -> Weights:
    return {"/".join(map(str, path)): v.get_value() for path, v in nnx.to_flat_state(nnx.state(model, kind))}


def patch_side(phase: Phase) -> int:
    return -(-phase.train.patch // phase.model.scale) * phase.model.scale


def crop_side(phase: Phase, camera: ConfigDict) -> int:
    """With the margin that the simulation trims."""
    return patch_side(phase) + 2 * phase.model.scale * margin(camera, phase.model.kernel_size, phase.model.scale)


def _examples(config: ConfigDict, phase: Phase, batch: Batch, pool: Array, key: Array, offset: float) -> Example:
    """Each is simulated, or for the config's share of them is a real pair."""
    keys = jax.vmap(partial(jax.random.fold_in, key))(batch.members)
    simulated = simulate_each(simulator(config, pool, phase.parts.simulate), keys, batch.crops, offset)
    if batch.pairs is None:
        return simulated
    truth, low, kernel, noise, compression = batch.pairs
    real = simulated._replace(
        x=shift(truth, (offset - (phase.model.scale - 1) / 2,) * 2),
        y=low,
        operator=Blur(resized(kernel, simulated.blur.shape[-1]), phase.model.scale),
        kernel=kernel,
        noise=noise,
        compression=compression,
    )
    if pair_share(config.data) == 1:  # XLA then drops the simulation.
        return real
    draws = jax.vmap(lambda key: jax.random.uniform(jax.random.fold_in(key, 2**31 - 2)))(keys)
    return jax.vmap(optax.tree.where)(draws < pair_share(config.data), real, simulated)


def make_gradient(config: ConfigDict, phase: Phase, mesh: Mesh) -> Any:
    """`(weights, batch, pool, step) -> (gradient, metrics, the parts' new state)`, averaged over the whole batch."""
    train = phase.train
    loss = phase.parts.loss or partial(recipe_loss, train=train)

    def objective(trained: Weights, weights: Weights, batch: Batch, pool: Array, key: Array) -> Any:
        model = phase.assemble(weights | trained)
        for _, stream in nnx.iter_graph(model):
            if isinstance(stream, nnx.RngKey):  # Or each device would drop the same units.
                stream.set_value(jax.random.fold_in(stream.get_value(), batch.members[0]))
        examples = _examples(config, phase, batch, pool, key, model.offset)
        if phase.parts.loss and model.offset:  # Calling a model gives images on the corner grid.
            examples = examples._replace(x=shift(examples.x, (-model.offset,) * 2), offset=0.0, native=examples.x)
        metrics = _checked(loss(model, examples))
        return metrics["loss"], (metrics, _of_kind(model, _STATE))

    # Unchecked, each device's gradient is that of its own share, and the one pmean below is the only traffic.
    @partial(
        jax.shard_map,
        mesh=mesh,
        in_specs=(EVERYWHERE, SPLIT, EVERYWHERE, EVERYWHERE),
        out_specs=EVERYWHERE,
        check_vma=False,
    )
    @standard_promotion()
    def gradient(weights: Weights, batch: Batch, pool: Float[Array, "n k k"], step: Int[Array, ""]) -> Any:
        key = jax.random.fold_in(jax.random.key(config.seed), step)
        model = phase.assemble(weights)
        before = _of_kind(model, _STATE)

        @jax.jit
        def grad(state: Weights, part: Batch) -> Any:
            return jax.grad(objective, has_aux=True)(_of_kind(model, nnx.Param), weights | state, part, pool, key)

        def accumulate(so_far: Any, part: Batch) -> Any:
            grads, (metrics, state) = grad(so_far[1], part)
            return (optax.tree.add_scale(so_far[0], 1 / train.accumulate, grads), state), metrics

        if train.accumulate == 1:
            grads, (metrics, state) = grad(before, batch)
        else:
            parts = jax.tree.map(lambda a: a.reshape(train.accumulate, -1, *a.shape[1:]), batch)
            zero = optax.tree.zeros_like(_of_kind(model, nnx.Param))
            (grads, state), metrics = lax.scan(accumulate, (zero, before), parts)
            metrics = jax.tree.map(jnp.mean, metrics)
        metrics["stop"] = batch.stop.astype(jnp.float32).max()
        # Counters agree already. Averaging the change leaves what did not change exactly as it was.
        moved = {name: state[name] - old for name, old in before.items() if jnp.issubdtype(old.dtype, jnp.floating)}
        grads, metrics, moved = lax.pmean((grads, metrics, moved), "data")
        return grads, metrics, state | {name: before[name] + change for name, change in moved.items()}

    return gradient


def _checked(result: Any) -> dict[str, Array]:
    """A loss's metrics, with its value under "loss"."""
    if isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict):
        metrics = {**result[1], "loss": result[0]}
        if taken := metrics.keys() & {"step", "stop", "phase"}:
            raise ValueError(f"the trainer has a metric {min(taken)!r} of its own; give the loss's another name")
        if all(jnp.isscalar(value) for value in metrics.values()):
            return {name: jnp.float32(value) for name, value in metrics.items()}
    raise ValueError("loss must return a scalar and a dict of scalars to log, which may be empty")


def make_step(config: ConfigDict, phase: Phase, mesh: Mesh) -> Any:
    """`(state, batch, pool, step, learning rate) -> (state, metrics)`. The old state is donated."""
    gradient = make_gradient(config, phase, mesh)
    optimiser = make_optimiser(phase.train)

    @standard_promotion()
    def step(state: State, batch: Batch, pool: Array, number: Array, rate: Array) -> tuple[State, dict[str, Array]]:
        with matmul_precision(phase.train):  # Custom derivatives are traced after the loss has returned.
            grads, metrics, changed = gradient(state.weights, batch, pool, number)
            trained = {name: state.weights[name] for name in grads}
            updates, moments = optimiser.update(grads, state.optimiser, trained)
        trained = optax.tree.add_scale(trained, rate, updates)
        norm = optax.tree.norm(grads)
        good = jnp.isfinite(metrics["loss"] + norm + optax.tree.norm(trained))
        weights, moments = optax.tree.where(good, (state.weights | changed | trained, moments), state[:2])
        bad_steps = jnp.where(good, 0, state.bad_steps + 1)
        metrics |= {f"gradient_norm/{part}": optax.tree.norm(own) for part, own in _by_part(grads, phase).items()}
        return State(weights, moments, bad_steps), {**metrics, "gradient_norm": norm, "bad_steps": bad_steps}

    return jax.jit(step, donate_argnums=0, out_shardings=NamedSharding(mesh, EVERYWHERE))


def lower_step(config: ConfigDict, phase: Phase, mesh: Mesh, kernels: int) -> jax.stages.Lowered:
    """From shapes alone, so it needs no memory on the devices, nor the devices. `kernels` is the size of the pool."""

    def spread(tree: Any, spec: PartitionSpec = EVERYWHERE) -> Any:
        return jax.tree.map(lambda a: like(a.shape, a.dtype, sharding=NamedSharding(mesh, spec)), tree)

    like = jax.ShapeDtypeStruct
    count = phase.train.batch
    side = crop_side(phase, config.camera)
    state = jax.eval_shape(lambda: first_state(phase))
    batch = Batch(like((count, side, side, 3), np.float32), like((count,), np.int32), like((count,), bool))
    size = phase.model.kernel_size
    if config.data.pairs:
        patch = patch_side(phase)
        small = patch // phase.model.scale
        shapes = (patch, patch, 3), (small, small, 3), (size, size), (), ()
        batch = batch._replace(pairs=Pairs(*(like((count, *shape), np.float32) for shape in shapes)))
    pool = like((kernels, size, size), np.float32)
    inputs = spread(state), spread(batch, SPLIT), spread(pool), like((), np.int32), like((), np.float32)
    return make_step(config, phase, mesh).lower(*inputs)


def _by_part(grads: Weights, phase: Phase) -> dict[str, list[Array]]:
    """The gradients of each part that this phase trains."""
    parts: dict[str, list[Array]] = {}
    for name, grad in grads.items():
        if name.startswith(LEARNERS[phase.train.learn]):
            parts.setdefault(name.partition("/")[0], []).append(grad)
    return parts
