"""Building a model, and moving its weights in and out as a flat dictionary."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from flax import nnx

from udke_jax.legacy import compact as legacy
from udke_jax.model.compact.model import Compact
from udke_jax.model.deblur.model import Deblur
from udke_jax.model.interface import OWN_VARIANTS, Model
from udke_jax.model.layers.basic import NoDraws
from udke_jax.model.paper.model import Paper, PaperModel, WithoutSolveK
from udke_jax.model.paper.release import Release

if TYPE_CHECKING:
    from collections.abc import Mapping

    from udke_jax.model.config import ModelConfig


Weights = dict[str, Any]  # From paths such as "net_x/head/kernel" to arrays.


def parts_of(config: ModelConfig) -> type[Model]:
    paper = PaperModel if config.parametrisation == "scaled" else Paper
    compact = {"plain": legacy.Plain, "photo": legacy.Photo}.get(config.parametrisation, Compact)
    variants: dict[str, type[Model]] = {"paper": paper, "release": Release, "compact": compact, "deblur": Deblur}
    variants |= {"without_solve_k": WithoutSolveK, **OWN_VARIANTS}
    if config.variant not in variants:
        raise ValueError(
            f"the variant {config.variant!r} is not one of {', '.join(variants)}. If it is defined in a file of your "
            "own, name that with --parts FILE.py, or in Python import it first"
        )
    return variants[config.variant]


def build(config: ModelConfig, seed: int = 0) -> Model:
    """A model with random weights."""
    return parts_of(config)(config, nnx.Rngs(seed))


def weights_of(model: Model) -> Weights:
    return {"/".join(map(str, path)): variable.get_value() for path, variable in nnx.to_flat_state(nnx.state(model))}


@cache
def _skeleton(parts: type[Model], config: ModelConfig) -> tuple[Any, dict[str, tuple[int, ...]]]:
    ours = parts.__module__.startswith("udke_jax.")
    model = nnx.eval_shape(lambda: parts(config, NoDraws() if ours else nnx.Rngs(0)))  # type: ignore[arg-type]
    for path, variable in nnx.to_flat_state(nnx.state(model)):
        if not isinstance(variable, nnx.Param):
            raise ValueError(
                f"{'/'.join(map(str, path))} of {parts.__name__} is not an nnx.Param; "
                "a model can keep no other state, such as batch statistics or random keys"
            )
    return nnx.graphdef(model), {name: value.shape for name, value in weights_of(model).items()}


def shapes_of(config: ModelConfig) -> dict[str, tuple[int, ...]]:
    return _skeleton(parts_of(config), config)[1]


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


def assemble(config: ModelConfig, weights: Mapping[str, Any]) -> Model:
    graph, shapes = _skeleton(parts_of(config), config)
    check_shapes(weights, shapes)
    flat: dict[Any, Any] = {
        tuple(int(part) if part.isdigit() else part for part in name.split("/")): nnx.Param(jax.device_put(value))
        for name, value in weights.items()
    }
    return nnx.merge(graph, nnx.from_flat_state(flat))


def adapt(weights: Mapping[str, Any], source: ModelConfig, target: ModelConfig) -> Weights:
    """Weights for a model with another stage count, scale or kernel size, to start its training from."""
    free = ["stages", "scale", "kernel_size", "max_noise", "dtype"]
    if (source.parametrisation, target.parametrisation) == ("plain", "photo"):
        free.append("parametrisation")  # What the photo model adds starts with no effect.
        weights = {**weights_of(build(target)), **weights}
    changed = [name for name, value in vars(source).items() if name not in free and value != getattr(target, name)]
    if changed:
        settings = ", ".join(f"model.{name}={getattr(source, name)!r}" for name in changed)
        raise ValueError(f"the starting model has another structure; it needs {settings}")
    adapted = {}
    for name, shape in shapes_of(target).items():
        value = weights[name]
        if name.startswith("hypanet"):
            value = value[np.minimum(np.arange(target.stages), source.stages - 1)]
        adapted[name] = np.asarray(value if value.shape == shape else jax.image.resize(value, shape, "linear"))
    return adapted
