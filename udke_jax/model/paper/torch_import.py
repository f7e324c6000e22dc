"""Converting the authors' PyTorch checkpoint folders."""

from __future__ import annotations

import pickle
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from udke_jax.errors import require
from udke_jax.model.config import ModelConfig
from udke_jax.model.store import Stored
from udke_jax.model.weights import Weights, check_shapes, shapes_of

Rule = tuple[str, str, tuple[int, ...], Callable[[np.ndarray], np.ndarray]]

_HYPERS = [4, 5, 0, 1]  # Which of the release's six outputs are alpha_k, beta_k, alpha_x and beta_x.


def import_torch(folder: Path, scale: int = 2) -> Stored:
    """Read `head.pth`, `x.pth`, `k.pth` and `hypa.pth` from the folder or its `models/`."""
    if (folder / "models").is_dir():
        folder = folder / "models"
    found = {
        f"{part}.pth:{key}": value
        for part in ("head", "x", "k", "hypa")
        for key, value in _read(folder / f"{part}.pth").items()
    }
    try:
        config = _infer_config(found, scale)
        rules = list(_rules(config))
        check_shapes(found, {theirs: shape for theirs, _, shape, _ in rules})
    except ValueError as error:
        raise ValueError(f"{folder} is not a checkpoint of the released model: {error}") from error
    pieces: dict[str, list[np.ndarray]] = {}
    for theirs, ours, _, convert in rules:
        pieces.setdefault(ours, []).append(convert(found[theirs]))
    weights = {name: np.stack(pieces[name]).reshape(shape) for name, shape in shapes_of(config).items()}
    return Stored(config, weights, {"source": "the authors' PyTorch checkpoint"})


def _read(path: Path) -> Weights:
    torch = require("torch", "torch")
    if not path.is_file():
        raise FileNotFoundError(f"{path} is missing; a checkpoint folder holds head.pth, x.pth, k.pth and hypa.pth")
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, KeyError, IndexError) as error:
        raise ValueError(f"{path} is damaged, or holds more than plain tensors, so it was not loaded") from error
    if not isinstance(state, dict) or not all(isinstance(value, torch.Tensor) for value in state.values()):
        raise ValueError(f"{path} is not a state dict of tensors")
    return {str(key): value.detach().float().numpy() for key, value in state.items()}


def _infer_config(found: Weights, scale: int) -> ModelConfig:
    def outputs(key: str) -> int:
        if key not in found or not found[key].ndim:
            raise ValueError(f"{key} is missing")
        return len(found[key])

    def count(pattern: str) -> int:
        return len({match[1] for key in found if (match := re.match(pattern, key))})

    blocks = ("m_down1", "m_down2", "m_down3", "m_body")
    return ModelConfig(
        variant="release",
        scale=scale,
        hyper_width=outputs("hypa.pth:0.mlp.0.weight"),
        stages=count(r"hypa\.pth:(\d+)\.mlp"),
        widths=tuple(outputs(f"x.pth:{block}.0.res.0.weight") for block in blocks),
        units=count(r"x\.pth:m_body\.(\d+)\.res"),
        kernel_width=outputs("k.pth:mlp.0.weight"),
    )


def _rules(config: ModelConfig) -> Iterator[Rule]:
    shapes = shapes_of(config)
    widths = config.widths
    hidden = config.hyper_width

    def conv(theirs: str, ours: str) -> Iterator[Rule]:
        *_, inputs, outputs = shapes[f"{ours}/kernel"]
        yield f"{theirs}.weight", f"{ours}/kernel", (outputs, inputs, 3, 3), lambda w: w.transpose(2, 3, 1, 0)
        if f"{ours}/bias" in shapes:
            yield f"{theirs}.bias", f"{ours}/bias", (outputs,), np.asarray

    def block(theirs: str, ours: str, first: int = 0) -> Iterator[Rule]:
        for unit in range(config.units):
            yield from conv(f"x.pth:{theirs}.{first + unit}.res.0", f"net_x/{ours}/first/{unit}")
            yield from conv(f"x.pth:{theirs}.{first + unit}.res.2", f"net_x/{ours}/second/{unit}")

    yield from conv("x.pth:m_head", "net_x/head")
    yield from conv("x.pth:m_tail", "net_x/tail")
    yield from block("m_body", "body")
    for i in range(3):
        yield from block(f"m_down{i + 1}", f"encoder/{i}")
        yield from block(f"m_up{i + 1}", f"decoder/{i}", first=1)
        shape = (widths[i + 1], widths[i], 2, 2)
        down = f"x.pth:m_down{i + 1}.{config.units}.weight"
        yield down, f"net_x/down/{i}/kernel", shape, lambda w: w.transpose(2, 3, 1, 0)
        yield f"x.pth:m_up{i + 1}.0.weight", f"net_x/up/{i}/kernel", shape, lambda w: w.transpose(0, 2, 3, 1)
    for i, name in enumerate(("mlp", "mlp2", "mlp3")):
        yield from conv(f"k.pth:{name}.0", f"net_k/first/{i}")
        yield from conv(f"k.pth:{name}.2", f"net_k/second/{i}")
    for stage in range(config.stages):
        mlp = f"hypa.pth:{stage}.mlp"
        yield f"{mlp}.0.weight", "hypanet/w1", (hidden, 1, 1, 1), np.ravel
        yield f"{mlp}.0.bias", "hypanet/b1", (hidden,), np.asarray
        yield f"{mlp}.2.weight", "hypanet/w2", (6, hidden, 1, 1), lambda w: w[_HYPERS, :, 0, 0].T
        yield f"{mlp}.2.bias", "hypanet/b2", (6,), lambda b: b[_HYPERS]
