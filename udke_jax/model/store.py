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
from udke_jax.model.weights import Weights, assemble, check_shapes, shapes_of, weights_of
from udke_jax.storage import paths, versioned
from udke_jax.storage.paths import Location, on_disk, write_bytes

FORMAT, VERSION = "udke-jax-model", 2
SHIPPED = Path(__file__).parent.parent / "weights"


class Stored(NamedTuple):
    config: ModelConfig
    weights: Weights
    info: dict[str, Any]  # Where the weights came from. Nothing needed to run them.


def load_model(name_or_path: str | os.PathLike[str]) -> Model:
    """Load a shipped model by name ("compact_x2"), an exported file, or a training workdir's best weights.

    The file or workdir may be at gs://.
    Call the result as `images, kernels = model(y_batch, noise, scale=2)`. Both have the stage axis first.
    """
    stored = read(name_or_path)
    return assemble(stored.config, stored.weights)


def save_model(model: Model, path: str | os.PathLike[str], *, half: bool = False, overwrite: bool = False) -> None:
    """Write a model to one file, which `load_model` and every command's `--model` read.

    Args:
        model: A model of any variant.
        path: The file, usually named `*.safetensors`. It may be at gs://.
        half: Store float16, for a file of half the size.
        overwrite: Replace whatever has that name. Without it, only an earlier model file is replaced.
    """
    if not isinstance(model, Model):
        raise TypeError(f"model is a {type(model).__name__}, but must be a Model; call save_model(model, path)")
    if not overwrite and paths.taken(file := paths.parse(path)) and not _is_model_file(file):
        raise FileExistsError(f"{file} exists and is not a model file; choose another name, or pass overwrite=True")
    write(path, Stored(model.config, weights_of(model), {}), half)


def _is_model_file(path: Location) -> bool:
    try:
        with on_disk(path) as local, safetensors.safe_open(local, "np") as file:
            return (file.metadata() or {}).get("format") == FORMAT
    except (safetensors.SafetensorError, OSError):
        return False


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


def read(name_or_path: str | os.PathLike[str] | Location) -> Stored:
    path = locate(name_or_path)
    try:
        with on_disk(path) as local, safetensors.safe_open(local, "np") as file:
            metadata = file.metadata() or {}
            versioned.check(metadata, FORMAT, VERSION)
            weights = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        config = ModelConfig.from_dict(json.loads(metadata["config"]))
        check_shapes(weights, shapes_of(config))
        _check_finite(weights)
        if _checksum(weights) != metadata["sha256"]:
            raise ValueError("it is damaged: the weights do not match their checksum")
        return Stored(config, {n: w.astype(np.float32) for n, w in weights.items()}, json.loads(metadata["info"]))
    except (safetensors.SafetensorError, json.JSONDecodeError, KeyError, TypeError) as error:
        raise ValueError(f"cannot load the model {path}: it is damaged or not a model file ({error})") from error
    except ValueError as error:
        raise ValueError(f"cannot load the model {path}: {error}") from error


def write(path: str | os.PathLike[str] | Location, stored: Stored, half: bool = False) -> None:
    """`half` stores float16, for a file of half the size."""
    weights = {n: np.ascontiguousarray(w, np.float16 if half else np.float32) for n, w in stored.weights.items()}
    _check_finite(weights)
    metadata = {
        "format": FORMAT,
        "format_version": str(VERSION),
        "config": json.dumps(dataclasses.asdict(stored.config)),
        "info": json.dumps(stored.info),
        "sha256": _checksum(weights),
    }
    write_bytes(paths.parse(path), safetensors.numpy.save(weights, metadata))


def _check_finite(weights: Weights) -> None:
    for name, value in weights.items():
        if not np.isfinite(value).all():
            raise ValueError(f"the weight {name} holds NaN or infinity")


def _checksum(weights: Weights) -> str:
    digest = hashlib.sha256()
    for name in sorted(weights):
        digest.update(weights[name].tobytes())
    return digest.hexdigest()
