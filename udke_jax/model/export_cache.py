"""Keeping traced functions beside JAX's compiled ones, since on a small picture tracing takes longer than running."""

from __future__ import annotations

import contextlib
import hashlib
import math
import re
import threading
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import flax
import jax
import numpy as np

from udke_jax.storage.paths import keep_newest, write_bytes

if TYPE_CHECKING:
    from collections.abc import Callable, Hashable

    from udke_jax.model.interface import Model


_PACKAGE = Path(__file__).parent.parent
_KEPT = 100 * 2**20  # Bytes.
# These programs run as fast without the rest, which takes a third of the time to compile them.
_QUICK_COMPILE: dict[str, Any] = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}


class Packed:
    """A model with its weights as one array. Flattening it, and each argument of a program, take time at every call."""

    def __init__(self, model: Model) -> None:
        leaves, self.tree = jax.tree.flatten(model)
        self.model, self.kinds = model, [(leaf.shape, leaf.dtype) for leaf in leaves]
        self.weights = jax.device_put(np.concatenate([np.asarray(leaf).ravel() for leaf in leaves]))
        # The tree names the static attributes. The addresses of functions among them differ between runs.
        self.structure = re.sub(r" at 0x[0-9a-fA-F]+", "", repr((self.tree, self.kinds)))

    def with_weights(self, weights: Any) -> Any:
        pieces = zip(jax.lax.split(weights, [math.prod(shape) for shape, _ in self.kinds]), self.kinds, strict=True)
        return jax.tree.unflatten(self.tree, [piece.reshape(shape).astype(kind) for piece, (shape, kind) in pieces])


class CachedJit:
    """`jax.jit` for a function of a model and some arrays, with true float32 products on every device."""

    def __init__(self, function: Callable[..., Any]) -> None:
        def exact(*arguments: Any) -> Any:
            with jax.default_matmul_precision("highest"):
                return function(*arguments)

        self.function, self.name = function, f"{function.__module__}.{function.__name__}"
        self.exact, self.jitted, self.lock = exact, jax.jit(exact), threading.Lock()
        self.loaded: dict[Hashable, Any] = {}

    def __call__(self, model: Model | Packed, *arguments: Any) -> Any:
        function, inputs = self._find(model, arguments)
        return function(*inputs)

    def prepare(self, model: Model | Packed, *arguments: Any) -> Any:
        """Compile without running. Return the shapes of the result."""
        function, inputs = self._find(model, arguments)
        return (function.lower(*inputs).compile() if function is self.jitted else function).out_info

    def _find(self, given: Model | Packed, arguments: tuple[Any, ...]) -> tuple[Any, Any]:
        folder, model = (
            jax.config.values["jax_compilation_cache_dir"],
            given.model if isinstance(given, Packed) else given,
        )
        # A change to a user's own parts would go unnoticed.
        if not folder or "://" in folder or not type(model).__module__.startswith(f"{_PACKAGE.name}."):
            return self.jitted, (model, *arguments)
        packed, (leaves, tree) = given if isinstance(given, Packed) else Packed(given), jax.tree.flatten(arguments)
        key = packed.structure, tree, tuple((v.shape, v.dtype) for v in leaves), jax.enable_x64.value
        inputs = [packed.weights, *leaves]

        def flat(weights: Any, *leaves: Any) -> Any:
            return self.exact(packed.with_weights(weights), *jax.tree.unflatten(tree, leaves))

        with self.lock:
            if key not in self.loaded:
                lowered = jax.jit(self._traced(Path(folder), key, flat, inputs).call).lower(*inputs)
                self.loaded[key] = lowered.compile(_QUICK_COMPILE if jax.default_backend() == "cpu" else None)
        return self.loaded[key], inputs

    def _traced(self, folder: Path, key: Hashable, flat: Callable[..., Any], inputs: list[Any]) -> jax.export.Exported:
        identity = self.name, key, _sources(), jax.__version__, flax.__version__, jax.default_backend()
        path = folder / "traces" / hashlib.sha256(repr(identity).encode()).hexdigest()
        with contextlib.suppress(OSError):
            content = path.read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                return jax.export.deserialize(bytearray(content[32:]))
        body = jax.export.export(jax.jit(flat))(*inputs).serialize()
        with contextlib.suppress(OSError):  # A cache that cannot be written costs only time.
            write_bytes(path, hashlib.sha256(body).digest() + body)
            keep_newest(path.parent, "[0-9a-f]{64}", _KEPT)
        return jax.export.deserialize(body)


@cache
def _sources() -> list[tuple[str, int, int]]:
    stamps = ((path, path.stat()) for path in sorted(_PACKAGE.rglob("*.py")))
    return [(str(path), stamp.st_size, stamp.st_mtime_ns) for path, stamp in stamps]
