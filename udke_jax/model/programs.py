"""Compiling a model's programs once, and running them on a batch of tiles on this host's devices."""

from __future__ import annotations

import contextlib
import hashlib
import math
import re
import threading
from collections.abc import Callable, Hashable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import flax
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float

from udke_jax.degradation.xla import standard_promotion
from udke_jax.model.unroll import Observation, unroll
from udke_jax.model.variables import foreign_parts
from udke_jax.storage.paths import keep_newest, write_bytes

Model = Any  # An `interface.Model`, which builds on this module.
Kernels = Float[np.ndarray, "stages k k"]

_PACKAGE = Path(__file__).parent.parent
_KEPT = 100 * 2**20  # Bytes.
# These programs run as fast without the rest, which takes a third of the time to compile them.
_QUICK_COMPILE: dict[str, Any] = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
# On a CPU a program takes some hundreds of memory mappings, and Linux allows a process 65,530 by default.
_MOST_PROGRAMS = 48
_programs: dict[Hashable, Any] = {}  # The least recently used comes first.


class Flattened:
    """A model's weights, which stay on their device, and its structure. Finding them takes some milliseconds."""

    def __init__(self, model: Model) -> None:
        self.weights, self.tree = jax.tree.flatten(model)
        self.model = model
        self.foreign = foreign_parts(model)
        kinds = [(leaf.shape, leaf.dtype) for leaf in self.weights]
        # The tree names the static attributes. The addresses of functions among them differ between runs.
        self.structure = re.sub(r" at 0x[0-9a-fA-F]+", "", repr((self.tree, kinds)))


class CachedJit:
    """`jax.jit` for a function of a model and some arrays, with true float32 products on every device.

    It keeps traced functions beside JAX's compiled ones. No library does, and on a small picture tracing takes longer
    than running.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        @standard_promotion()
        def exact(*arguments: Any) -> Any:
            with jax.default_matmul_precision("highest"):
                return function(*arguments)

        self.function = function
        self.name = f"{function.__module__}.{function.__name__}"
        self.exact = exact
        self.lock = threading.Lock()

    def __call__(self, model: Model | Flattened, *arguments: Any) -> Any:
        program, inputs = self._find(model, arguments)
        return program(*inputs)

    def prepare(self, model: Model | Flattened, *arguments: Any) -> Any:
        """Compile without running. Return the shapes of the result."""
        program, inputs = self._find(model, arguments)
        return (program if isinstance(program, jax.stages.Compiled) else program.lower(*inputs).compile()).out_info

    def _find(self, given: Model | Flattened, arguments: tuple[Any, ...]) -> tuple[Any, Any]:
        folder = jax.config.values["jax_compilation_cache_dir"]
        flat = given if isinstance(given, Flattened) else Flattened(given)
        leaves, tree = jax.tree.flatten(arguments)
        shapes = tree, tuple((v.shape, v.dtype) for v in leaves), jax.enable_x64.value, platform()
        # A change to a user's own parts would go unnoticed.
        if not folder or "://" in folder or flat.foreign:
            # JAX keeps a function's programs for as long as it lives, so each program gets a function of its own.
            program = self._kept((flat.model.config, shapes), lambda: jax.jit(partial(self.exact)))
            return program, (flat.model, *arguments)
        key = flat.structure, shapes
        inputs = [flat.weights, leaves]

        def of_leaves(weights: Any, leaves: Any) -> Any:
            return self.exact(jax.tree.unflatten(flat.tree, weights), *jax.tree.unflatten(tree, leaves))

        def compiled() -> jax.stages.Compiled:
            lowered = jax.jit(self._traced(Path(folder), key, of_leaves, inputs).call).lower(*inputs)
            return lowered.compile(_QUICK_COMPILE if platform() == "cpu" else None)

        return self._kept(key, compiled), inputs

    def _kept(self, key: Hashable, make: Callable[[], Any]) -> Any:
        with self.lock:
            program = _programs.pop((self, key), None) or make()
            _programs[self, key] = program
        for stale in list(_programs)[:-_MOST_PROGRAMS]:
            _programs.pop(stale, None)
        return program

    def _traced(self, folder: Path, key: Hashable, flat: Callable[..., Any], inputs: list[Any]) -> jax.export.Exported:
        identity = self.name, key, _sources(), jax.__version__, flax.__version__
        path = folder / "traces" / hashlib.sha256(repr(identity).encode()).hexdigest()
        with contextlib.suppress(OSError):
            content = path.read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                return jax.export.deserialize(bytearray(content[32:]))
        body = jax.export.export(jax.jit(flat), platforms=[platform()])(*inputs).serialize()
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


PIXELS = 2**20  # Of the results that an accelerator works on at once.


def finite(array: np.ndarray) -> np.ndarray:
    if not np.isfinite(array).all():
        raise FloatingPointError("the model produced NaN or infinity on this picture")
    return array


def platform() -> str:
    """That programs run on, as an export names it. `jax.default_device` may choose the CPU of a machine with a GPU."""
    chosen = jax.default_device.value
    return "cpu" if getattr(chosen, "platform", chosen) == "cpu" else jax.export.default_export_platform()


def accelerators() -> tuple[Any, ...]:
    """None on a CPU, where a batch is no faster than its tiles one by one."""
    return () if platform() == "cpu" else tuple(jax.local_devices())


class TileRestorer:
    """Runs a model's image steps under given kernels, on canvases of these sides."""

    workers = 1  # Threads that may call it at once. XLA spreads one call over the cores.

    def __init__(self, model: Model, sides: tuple[int, ...]) -> None:
        self.model = Flattened(model)
        # One batch size for each canvas, so that a picture of another size compiles nothing.
        each = PIXELS // (math.prod(sides) * model.config.scale**2)
        self.batch = len(accelerators()) * max(each, 1) or 1

    def __call__(
        self, observation: Observation, kernels: Kernels, every_stage: bool
    ) -> Float[np.ndarray, "batch stages height width 3"]:
        if len(devices := accelerators()) > 1:
            return np.asarray(_spread(devices, every_stage)(self.model.model, observation, kernels))
        return np.asarray((_every_image if every_stage else last_image)(self.model, observation, kernels))

    def prepare(self, observation: Observation, kernels: Kernels, every_stage: bool) -> None:
        """Compile without running."""
        if len(accelerators()) <= 1:
            (_every_image if every_stage else last_image).prepare(self.model, observation, kernels)


def _images(model: Model, observation: Observation, kernels: Array, every_stage: bool) -> Array:
    with jax.default_matmul_precision("highest"):
        images = unroll(model, observation, kernels[:, None].repeat(len(observation.y), 1)).images
    return images[0 if every_stage else -1 :].swapaxes(0, 1)


@CachedJit
def _every_image(model: Model, observation: Observation, kernels: Array) -> Float[Array, "batch stages height width 3"]:
    return _images(model, observation, kernels, True)


@CachedJit
def last_image(model: Model, observation: Observation, kernels: Array) -> Float[Array, "batch 1 height width 3"]:
    return _images(model, observation, kernels, False)


@cache
def _spread(devices: tuple[Any, ...], every_stage: bool) -> Any:
    mesh = Mesh(np.array(devices), ("tiles",))
    whole = PartitionSpec()
    split = PartitionSpec("tiles")
    run = partial(_images, every_stage=every_stage)
    return jax.jit(jax.shard_map(run, mesh=mesh, in_specs=(whole, split, whole), out_specs=split, check_vma=False))
