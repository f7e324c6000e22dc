"""Keeping traced functions beside JAX's compiled ones, since on a small picture tracing takes longer than running."""

from __future__ import annotations

import contextlib
import hashlib
import math
import re
import threading
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import flax
import jax
import numpy as np

from udke_jax.storage.paths import keep_newest, write_bytes

if TYPE_CHECKING:
    from collections.abc import Callable, Hashable, Iterator

    from udke_jax.model.interface import Model


_PACKAGE = Path(__file__).parent.parent
_KEPT = 100 * 2**20  # Bytes.
# These programs run as fast without the rest, which takes a third of the time to compile them.
_QUICK_COMPILE: dict[str, Any] = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
# On a CPU a program takes some hundreds of memory mappings, and Linux allows a process 65,530 by default.
_MOST_PROGRAMS = 48
_programs: dict[Hashable, Any] = {}  # The least recently used comes first.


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
        self.exact, self.lock = exact, threading.Lock()

    def __call__(self, model: Model | Packed, *arguments: Any) -> Any:
        program, inputs = self._find(model, arguments)
        return program(*inputs)

    def prepare(self, model: Model | Packed, *arguments: Any) -> Any:
        """Compile without running. Return the shapes of the result."""
        program, inputs = self._find(model, arguments)
        return (program if isinstance(program, jax.stages.Compiled) else program.lower(*inputs).compile()).out_info

    def _find(self, given: Model | Packed, arguments: tuple[Any, ...]) -> tuple[Any, Any]:
        folder = jax.config.values["jax_compilation_cache_dir"]
        model, (leaves, tree) = given.model if isinstance(given, Packed) else given, jax.tree.flatten(arguments)
        shapes = tree, tuple((v.shape, v.dtype) for v in leaves), jax.enable_x64.value
        # A change to a user's own parts would go unnoticed.
        if not folder or "://" in folder or not type(model).__module__.startswith(f"{_PACKAGE.name}."):
            # JAX keeps a function's programs for as long as it lives, so each program gets a function of its own.
            return self._kept((model.config, shapes), lambda: jax.jit(partial(self.exact))), (model, *arguments)
        packed = given if isinstance(given, Packed) else Packed(given)
        key, inputs = (packed.structure, shapes), [packed.weights, *leaves]

        def flat(weights: Any, *leaves: Any) -> Any:
            return self.exact(packed.with_weights(weights), *jax.tree.unflatten(tree, leaves))

        def compiled() -> jax.stages.Compiled:
            lowered = jax.jit(self._traced(Path(folder), key, flat, inputs).call).lower(*inputs)
            return lowered.compile(_QUICK_COMPILE if jax.default_backend() == "cpu" else None)

        return self._kept(key, compiled), inputs

    def _kept(self, key: Hashable, make: Callable[[], Any]) -> Any:
        with self.lock:
            program = _programs.pop((self, key), None) or make()
            _programs[self, key] = program
        for stale in list(_programs)[:-_MOST_PROGRAMS]:
            _programs.pop(stale, None)
        return program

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


@contextlib.contextmanager
def compilations() -> Iterator[list[str]]:
    """A list that gets the name of each program that JAX compiles meanwhile, or loads from its cache."""
    names: list[str] = []

    def listen(event: str, duration_secs: float, **details: Any) -> None:
        if event.endswith("/backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@cache
def _sources() -> list[tuple[str, int, int]]:
    stamps = ((path, path.stat()) for path in sorted(_PACKAGE.rglob("*.py")))
    return [(str(path), stamp.st_size, stamp.st_mtime_ns) for path, stamp in stamps]
