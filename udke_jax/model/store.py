"""Model files: one safetensors file with the config, a format version and a checksum in its metadata."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors
import safetensors.numpy

from udke_jax.model.config import ModelConfig
from udke_jax.model.interface import Model
from udke_jax.model.variables import Weights, for_inference, weights_of
from udke_jax.model.weights import assemble, config_of, fitted
from udke_jax.storage import paths, versioned
from udke_jax.storage.outputs import check_outputs
from udke_jax.storage.paths import Location, on_disk, write_bytes

FORMAT, VERSION = "udke-jax-model", 2
SHIPPED = Path(__file__).parent.parent / "weights"


class Stored(NamedTuple):
    config: ModelConfig
    weights: Weights
    info: dict[str, Any]  # Where the weights came from. Nothing needed to run them.


def load_model(name_or_path: str | os.PathLike[str], like: Model | None = None) -> Model:
    """Load a shipped model by name ("compact_x2"), an exported file, or a training workdir's best weights.

    Call the result as `images, kernels = model(y_batch, noise)`. Both have the stage axis first. A model with batch
    statistics or dropout comes in evaluation mode.

    Args:
        name_or_path: The file or workdir may be at gs://.
        like: A model of the same structure, with any weights. A file never holds code, so one that was made with
            priors of your own needs this.
    """
    stored = read(name_or_path, like)
    return for_inference(assemble(stored.config, stored.weights, like))


def save_model(model: Model, path: str | os.PathLike[str], *, half: bool = False, overwrite: bool = False) -> None:
    """Write a model to one file, which `load_model` and every command's `--model` read.

    Args:
        model: A model of any variant.
        path: The file, usually named `*.safetensors`. It may be at gs://.
        half: Store float16, for a file of half the size.
        overwrite: Replace the file if it exists.
    """
    if not isinstance(model, Model):
        raise TypeError(f"model is a {type(model).__name__}, but must be a Model; call save_model(model, path)")
    check_outputs([paths.parse(path)], overwrite=overwrite)
    write(path, Stored(config_of(model), weights_of(model), {}), half)


def shipped_names() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.safetensors"))


def locate(name_or_path: str | os.PathLike[str] | Location) -> Location:
    if name_or_path in shipped_names():
        return SHIPPED / f"{name_or_path}.safetensors"
    path = paths.parse(name_or_path)
    if path.is_dir():
        for file in (path / "best.safetensors", path / "latest.safetensors"):
            if file.exists():
                return file
        hint = "convert it with `udke import-torch`" if (path / "models").is_dir() else "has training saved yet?"
        raise FileNotFoundError(f"{path} holds no saved model; {hint}")
    if not path.exists():
        raise FileNotFoundError(f"no model {path}: it is neither a file nor one of {', '.join(shipped_names())}")
    return path


def read(name_or_path: str | os.PathLike[str] | Location, like: Model | None = None) -> Stored:
    path = locate(name_or_path)
    try:
        with on_disk(path) as local, safetensors.safe_open(local, "np") as file:
            metadata = file.metadata() or {}
            versioned.check(metadata, FORMAT, VERSION)
            config = ModelConfig.from_dict({"parametrisation": "plain", **json.loads(metadata["config"])})
            weights = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        if like is not None:
            _check_like(config, config_of(like))
        widened = {name: _as_type(value, np.float32) for name, value in weights.items()}
        widened = fitted(widened, like or config)
        _check_finite(weights)
        if _checksum(weights) != metadata["sha256"]:
            raise ValueError("it is damaged: the weights do not match their checksum")
        return Stored(config, widened, json.loads(metadata["info"]))
    except (safetensors.SafetensorError, json.JSONDecodeError, RecursionError, KeyError, TypeError) as error:
        raise ValueError(f"cannot load the model {path}: it is damaged or not a model file ({error})") from error
    except ValueError as error:
        raise ValueError(f"cannot load the model {path}: {error}") from error


def write(path: str | os.PathLike[str] | Location, stored: Stored, half: bool = False) -> None:
    """`half` stores float16, for a file of half the size."""
    weights = {name: _as_type(value, np.float16 if half else np.float32) for name, value in stored.weights.items()}
    _check_finite(weights)
    metadata = {
        "format": FORMAT,
        "format_version": str(VERSION),
        "config": json.dumps(dataclasses.asdict(stored.config)),
        "info": json.dumps(stored.info),
        "sha256": _checksum(weights),
    }
    write_bytes(paths.parse(path), safetensors.numpy.save(weights, metadata))


def _check_like(stored: ModelConfig, like: ModelConfig) -> None:
    for name, value in vars(stored).items():
        if name != "max_noise" and value != getattr(like, name):
            raise ValueError(f"its {name} is {value!r}, but that of the model given is {getattr(like, name)!r}")


def _as_type(value: Any, floats: type) -> np.ndarray:
    """Counters and random keys stay integers."""
    return np.asarray(value, value.dtype if value.dtype.kind in "iub" else floats, order="C")


def _check_finite(weights: Weights) -> None:
    for name, value in weights.items():
        if not np.isfinite(value).all():
            raise ValueError(f"the weight {name} holds NaN or infinity")


def _checksum(weights: Weights) -> str:
    digest = hashlib.sha256()
    for name in sorted(weights):
        digest.update(weights[name].tobytes())
    return digest.hexdigest()
