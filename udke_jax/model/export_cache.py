"""Keeping traced functions beside JAX's compiled ones, since on a small picture tracing takes longer than running."""

from __future__ import annotations

import contextlib
import hashlib
import re
import threading
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax

from udke_jax.storage.paths import write_bytes

if TYPE_CHECKING:
    from collections.abc import Callable, Hashable

    from udke_jax.model.interface import Model


_PACKAGE = Path(__file__).parent.parent
_KEPT = 400  # Files, of about 100 kB each.


class CachedJit:
    """`jax.jit` for a function of a model and some arrays, with true float32 products on every device."""

    def __init__(self, function: Callable[..., Any]) -> None:
        def exact(*arguments: Any) -> Any:
            with jax.default_matmul_precision("highest"):
                return function(*arguments)

        self.function, self.name = function, f"{function.__module__}.{function.__name__}"
        self.jitted, self.lock = jax.jit(exact), threading.Lock()
        self.loaded: dict[Hashable, Any] = {}

    def __call__(self, model: Model, *arguments: Any) -> Any:
        function, inputs = self._find(model, arguments)
        return function(*inputs)

    def prepare(self, model: Model, *arguments: Any) -> Any:
        """Compile without running. Return the shapes of the result."""
        function, inputs = self._find(model, arguments)
        return function.lower(*inputs).compile().out_info

    def _find(self, model: Model, arguments: tuple[Any, ...]) -> tuple[Any, Any]:
        folder = jax.config.values["jax_compilation_cache_dir"]
        # A change to a user's own parts would go unnoticed.
        if not folder or "://" in folder or not type(model).__module__.startswith(f"{_PACKAGE.name}."):
            return self.jitted, (model, *arguments)
        leaves, tree = jax.tree.flatten((model, *arguments))
        key = tree, tuple((v.shape, v.dtype) for v in leaves)
        with self.lock:
            if key not in self.loaded:
                self.loaded[key] = jax.jit(self._load(Path(folder), key, tree, leaves).call)
        return self.loaded[key], leaves

    def _load(self, folder: Path, key: Hashable, tree: Any, leaves: list[Any]) -> jax.export.Exported:
        setting = _sources(), jax.__version__, jax.default_backend(), jax.enable_x64.value
        # The tree names the model's static attributes. The addresses of functions among them differ between runs.
        identity = re.sub(r" at 0x[0-9a-fA-F]+", "", repr((self.name, key, setting)))
        path = folder / "traces" / hashlib.sha256(identity.encode()).hexdigest()
        with contextlib.suppress(OSError):
            content = path.read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                return jax.export.deserialize(bytearray(content[32:]))
        flat = jax.jit(lambda *values: self.jitted(*jax.tree.unflatten(tree, values)))
        body = jax.export.export(flat)(*leaves).serialize()
        with contextlib.suppress(OSError):  # A cache that cannot be written costs only time.
            write_bytes(path, hashlib.sha256(body).digest() + body)
            ours = [file for file in path.parent.iterdir() if re.fullmatch("[0-9a-f]{64}", file.name)]
            for old in sorted(ours, key=lambda file: file.stat().st_mtime_ns)[:-_KEPT]:
                old.unlink()
        return jax.export.deserialize(body)


@cache
def _sources() -> list[tuple[str, int, int]]:
    stamps = ((path, path.stat()) for path in sorted(_PACKAGE.rglob("*.py")))
    return [(str(path), stamp.st_size, stamp.st_mtime_ns) for path, stamp in stamps]
