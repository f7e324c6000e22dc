"""A model's variables, which are its trained weights, its frozen ones and its state, as a flat dictionary."""

from collections.abc import Mapping
from typing import Any, TypeVar

import jax
from flax import nnx

Weights = dict[str, Any]  # From paths such as "net_x/head/kernel" to arrays.
Module = TypeVar("Module", bound=nnx.Module)


class Frozen(nnx.Variable):
    """A weight that is saved with its model, and that `train` leaves as it is."""


def freeze(module: Module) -> Module:
    """A copy of a Flax module that `train` leaves as it is, such as a trained denoiser that serves as Net_X.

    Its batch statistics stay too, and its dropout is off.
    """
    graph, trained, *rest = nnx.split(module, nnx.Param, ...)
    frozen = nnx.map_state(lambda _, weight: Frozen(weight.get_value()), trained)
    copy = nnx.merge(graph, frozen, *rest, copy=True)
    copy.eval()
    return copy


def has_state(model: nnx.Module) -> bool:
    """Whether running it may change it, as it does batch statistics and the keys of dropout."""
    variables = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, nnx.Variable))
    return any(isinstance(v, nnx.Variable) and not isinstance(v, nnx.Param | Frozen) for v in variables)


def for_inference(model: Module) -> Module:
    """With its stored batch statistics, and without dropout."""
    if not has_state(model):
        return model
    copy = nnx.clone(model)
    copy.eval()
    return copy


def foreign_parts(model: nnx.Module) -> list[str]:
    """The classes of its modules that are not this package's, whose code a model file cannot name."""
    kinds = dict.fromkeys(type(module) for _, module in nnx.iter_modules(model))
    ours = [kind for kind in kinds if kind.__module__.startswith("udke_jax.") and not hasattr(kind, "WRAPS_USER_CODE")]
    return [kind.__name__ for kind in kinds if kind not in (*ours, nnx.List, nnx.Dict, nnx.Linear)]


def weights_of(model: nnx.Module) -> Weights:
    """Random keys come as their raw data."""
    values = {name: variable.get_value() for name, variable in _variables(nnx.state(model)).items()}
    return {name: _key_data(value) if _is_key(value) else value for name, value in values.items()}


def with_weights(model: Module, weights: Mapping[str, Any]) -> Module:
    """A copy of the model with these values for all of its variables."""
    graph, state = nnx.split(model)
    state = jax.tree.map(lambda value: value, state)  # New variables, which the model does not share.
    for name, variable in _variables(state).items():
        value = jax.device_put(weights[name])
        variable.set_value(jax.random.wrap_key_data(value) if _is_key(variable.get_value()) else value)
    return nnx.merge(graph, state)


def check_shapes(found: Mapping[str, Any], expected: Mapping[str, tuple[int, ...]]) -> None:
    faults = [f"{name} is missing" for name in expected if name not in found]
    faults += [f"{name} is unexpected" for name in found if name not in expected]
    faults += [
        f"{name} has shape {found[name].shape} instead of {shape}"
        for name, shape in expected.items()
        if name in found and found[name].shape != shape
    ]
    if faults:
        raise ValueError("; ".join(faults[:3]) + (f"; and {len(faults) - 3} more" if len(faults) > 3 else ""))


def _variables(state: nnx.State) -> dict[str, Any]:
    return {"/".join(map(str, path)): variable for path, variable in nnx.to_flat_state(state)}


def _is_key(value: Any) -> bool:
    return jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _key_data(key: Any) -> Any:
    abstract = isinstance(key, jax.ShapeDtypeStruct)
    return jax.eval_shape(jax.random.key_data, key) if abstract else jax.random.key_data(key)
