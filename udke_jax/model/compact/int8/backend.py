"""The compact model's parts for `image_step`, with Net_X in ONNX Runtime between JAX's solves.

A callback from inside `unroll` would keep JAX from caching its program, so the stages are called one by one.
"""

from __future__ import annotations

import threading
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from udke_jax.model.compact.image_net import Layer, Layers
from udke_jax.model.compact.int8.graph import IntegerNet, decode, encode, padded_outputs, runtime
from udke_jax.model.compact.model import Carry, Compact
from udke_jax.model.compact.solve_x import add_inside
from udke_jax.model.export_cache import CachedJit, Packed
from udke_jax.model.unroll import Hypers, image_step

if TYPE_CHECKING:
    from jaxtyping import Array, Float, UInt8

    from udke_jax.model.interface import Model
    from udke_jax.model.unroll import Observation

    Kernels = Float[np.ndarray, "stages k k"]
    Update = tuple[Array, Array, UInt8[Any, "1 h w c"]]  # The solved canvas, Net_X's gain, and its input or output.

for _kind in (Layer, Layers):
    jax.export.register_namedtuple_serialization(_kind, serialized_name=f"udke_jax.{_kind.__name__}")


class Deferred(NamedTuple):
    """The running image. Net_X's output is added to it by the next JAX program, which saves a pass over it."""

    update: Update | None = None
    memory: tuple[UInt8[np.ndarray, "1 h w width"], ...] = ()


def suits(model: Model, sides: tuple[int, ...]) -> bool:
    halvable = not any(side % 2 ** (len(model.config.widths) - 1) for side in sides)
    return isinstance(model, Compact) and model.bounded and halvable and jax.default_backend() == "cpu"


class Int8Backend:
    """For the tiles of one picture, which share all of the observation but y."""

    def __init__(self, model: Model) -> None:
        self.model, self.scale, self.lock = Packed(model), model.config.scale, threading.Lock()
        self.plans: dict[Any, list[Hypers]] = {}

    def __call__(self, seen: Observation, kernels: Kernels) -> Float[np.ndarray, "1 height width 3"]:
        y = np.asarray(seen.y)
        if (y == y[:, :1]).all() and (y == y[:, :, :1]).all():
            return np.broadcast_to(y[:, :1, :1], (1, *(n * self.scale for n in y.shape[1:3]), 3))
        x, seen = Deferred(), jax.device_put(seen)
        for kernel, hypers in zip(kernels, self.hypers(seen, kernels), strict=True):
            x = image_step(self, seen, x, kernel[None], hypers)
        return np.asarray(_visible(self.model, seen, x.update))

    def hypers(self, seen: Observation, kernels: Kernels) -> list[Hypers]:
        """For each stage. Beta and the picture's context are folded into a network, which takes beta's place."""
        shape, last = seen.y.shape[1:3], len(kernels) - 1
        with self.lock:
            if (key := (shape, kernels.tobytes())) not in self.plans:
                self.plans[key] = [
                    Hypers(None, None, alpha, IntegerNet(layers, shape, t == 0, t == last))  # type: ignore[arg-type]
                    for t, (alpha, layers) in enumerate(jax.device_get(_stages(self.model, seen, kernels[:, None])))
                ]
            return self.plans[key]

    def solve_x(self, seen: Observation, x: Deferred, kernel: Array, alpha: Array) -> Deferred:
        return x._replace(update=_solve_x(self.model, seen, x.update, kernel, alpha))

    def refine_x(self, seen: Observation, solved: Any, previous: Deferred, kernel: Array, net: IntegerNet) -> Deferred:
        canvas, gain, planes = solved.update
        output, *memory = net(np.asarray(planes), *solved.memory)
        return Deferred((canvas, gain, output), tuple(memory))

    def prepare(self, seen: Observation, kernels: Kernels) -> None:
        """Load the runtime, and compile the parts in JAX."""
        runtime()
        _stages.prepare(self.model, seen, kernels[:, None])
        alpha = np.ones(1, np.float32)
        canvas, gain, _ = _solve_x.prepare(self.model, seen, None, kernels[:1], alpha)
        output = np.zeros((*seen.y.shape[:3], padded_outputs(canvas.shape[-1])), np.uint8)
        update = *jax.device_put([np.zeros(v.shape, v.dtype) for v in (canvas, gain)]), output
        _solve_x.prepare(self.model, seen, update, kernels[:1], alpha)
        _visible.prepare(self.model, seen, update)


@CachedJit
def _stages(model: Compact, seen: Observation, kernels: Float[Array, "stages 1 k k"]) -> list[tuple[Array, Layers]]:
    hypers = model.hypers(seen)
    stages = [jax.tree.map(lambda v, t=t: v[t], hypers) for t in range(len(kernels))]
    return [(h.alpha_x, model.layers(seen, k, h.beta_x)) for h, k in zip(stages, kernels, strict=True)]


def _updated(model: Compact, seen: Observation, update: Update | None) -> Carry:
    start = model.first_image(seen)
    if update is None:
        return start
    canvas, gain, output = update
    return start._replace(canvas=add_inside(canvas, decode(output, canvas.shape[-1]) * gain))


@CachedJit
def _solve_x(model: Compact, seen: Observation, update: Update | None, kernel: Array, alpha: Array) -> Update:
    x = _updated(model, seen, update)
    solved = model.solve_x(seen, x, kernel, alpha).canvas
    planes, gain = model.planes(seen, solved, x.canvas)
    return solved, gain, encode(planes)


@CachedJit
def _visible(model: Compact, seen: Observation, update: Update) -> Float[Array, "1 height width 3"]:
    return model.visible(seen, _updated(model, seen, update))
