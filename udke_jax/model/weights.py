"""From a config to a model of that structure, and back."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from functools import cache
from typing import Any

import jax
import numpy as np
from flax import nnx

from udke_jax.model.compact import earlier
from udke_jax.model.compact.model import Compact
from udke_jax.model.config import ModelConfig
from udke_jax.model.deblur.earlier import Plain as PlainDeblur
from udke_jax.model.deblur.model import Deblur
from udke_jax.model.interface import OWN_VARIANTS, Model
from udke_jax.model.layers import NoDraws
from udke_jax.model.paper.model import Paper, PaperModel, WithoutSolveK
from udke_jax.model.paper.release import Release
from udke_jax.model.variables import Weights, check_shapes, foreign_parts, weights_of, with_weights

# By variant and parametrisation.
_ARCHITECTURES: dict[tuple[str, str], type[Model]] = {
    ("paper", "plain"): Paper,
    ("paper", "scaled"): PaperModel,
    ("without_solve_k", "plain"): WithoutSolveK,
    ("release", "plain"): Release,
    ("compact", "plain"): earlier.Plain,
    ("compact", "photo"): earlier.Photo,
    ("compact", "staged"): Compact,
    ("deblur", "plain"): PlainDeblur,
    ("deblur", "camera"): Deblur,
}


def parts_of(config: ModelConfig) -> Any:
    """What makes the model, from the config and an `nnx.Rngs`."""
    if config.variant in OWN_VARIANTS:
        return OWN_VARIANTS[config.variant]
    if (config.variant, config.parametrisation) not in _ARCHITECTURES:
        names = dict.fromkeys([*(variant for variant, _ in _ARCHITECTURES), *OWN_VARIANTS])
        raise ValueError(
            f"the variant {config.variant!r} is not one of {', '.join(names)}. If it is defined in a file of your "
            "own, name that with --parts FILE.py. In Python import it first, or pass load_model such a model as `like`"
        )
    return _ARCHITECTURES[config.variant, config.parametrisation]


def config_of(model: Model) -> ModelConfig:
    """The config that makes this very model again, whatever it was made with.

    If none does, as with priors that were passed in, the variant spells out the model's classes.
    """
    own = {(name, "plain"): kind for name, kind in OWN_VARIANTS.items()}
    stated = model.config.variant, model.config.parametrisation
    names = [name for name, kind in (_ARCHITECTURES | own).items() if kind is type(model)]
    foreign = foreign_parts(model)
    if names:
        variant, parametrisation = stated if stated in names else names[0]
        config = dataclasses.replace(model.config, variant=variant, parametrisation=parametrisation)
        if _structure(_skeleton(type(model), config)) == _structure(model):
            return config
    return dataclasses.replace(model.config, variant=f"{type(model).__name__}({', '.join(foreign)})")


def _structure(model: Model) -> Any:
    return [(path, type(module).__name__) for path, module in nnx.iter_modules(model)], _shapes(model)


def register(model: object) -> None:
    """If it is a model that no config makes, let files that hold such a one open without `like`."""
    if isinstance(model, Model) and (variant := config_of(model).variant).endswith(")"):
        OWN_VARIANTS[variant] = lambda config, rngs: nnx.clone(model)


def build(config: ModelConfig, seed: int = 0) -> Model:
    """A model with random weights."""
    return parts_of(config)(config, nnx.Rngs(seed))


@cache
def _skeleton(parts: Any, config: ModelConfig) -> Model:
    ours = parts in _ARCHITECTURES.values()
    return nnx.eval_shape(lambda: parts(config, NoDraws() if ours else nnx.Rngs(0)))


def _shapes(model: Model) -> dict[str, tuple[int, ...]]:
    return {name: value.shape for name, value in weights_of(model).items()}


def shapes_of(config: ModelConfig) -> dict[str, tuple[int, ...]]:
    return _shapes(_skeleton(parts_of(config), config))


def fitted(weights: Mapping[str, Any], structure: ModelConfig | Model) -> Weights:
    """The weights, if they are those of this structure."""
    shapes = shapes_of(structure) if isinstance(structure, ModelConfig) else _shapes(structure)
    # Files of earlier releases hold a scalar with one axis.
    weights = {name: w.reshape(()) if (w.shape, shapes.get(name)) == ((1,), ()) else w for name, w in weights.items()}
    check_shapes(weights, shapes)
    return weights


def assemble(config: ModelConfig, weights: Mapping[str, Any], like: Model | None = None) -> Model:
    """The model with these weights. Its structure is that of `like`, if that is given."""
    skeleton = like or _skeleton(parts_of(config), config)
    model = with_weights(skeleton, fitted(weights, skeleton))
    model.config = config
    return model


def adapt(weights: Mapping[str, Any], source: ModelConfig, target: ModelConfig) -> Weights:
    """Weights for a model with another stage count, scale or kernel size, to start its training from."""
    free = ["stages", "scale", "kernel_size", "max_noise", "dtype"]
    if target.parametrisation == "camera":  # What an earlier deblurring model lacks starts from random weights.
        free.append("parametrisation")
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
