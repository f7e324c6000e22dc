"""The image half of Algorithm 1 on one tile, with Net_X in 8-bit integers between JAX's solves."""

from __future__ import annotations

import threading
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from udke_jax.inference.traces import Traced
from udke_jax.model.compact import integers
from udke_jax.model.compact.image_net import Layer, Layers
from udke_jax.model.compact.parts import Carry, Compact

if TYPE_CHECKING:
    from jaxtyping import Array, Float, UInt8

    from udke_jax.model.interface import Model
    from udke_jax.model.unroll import Observation

    Kernels = Float[np.ndarray, "stages k k"]
    Pending = tuple[Array, Array, UInt8[Any, "1 h w c"]]  # The solved canvas, Net_X's gate, and its input or output.

for _kind in (Layer, Layers):
    jax.export.register_namedtuple_serialization(_kind, serialized_name=f"udke_jax.{_kind.__name__}")


def suits(model: Model, sides: tuple[int, ...]) -> bool:
    halvable = not any(side % 2 ** (len(model.config.widths) - 1) for side in sides)
    return isinstance(model, Compact) and model.bounded and halvable and jax.default_backend() == "cpu"


class Quick:
    """For the tiles of one picture, which share all that is seen but y."""

    def __init__(self, model: Model) -> None:
        self.model, self.lock = model, threading.Lock()
        self.plans: dict[Any, list[tuple[Array, integers.IntegerNet]]] = {}

    def __call__(self, seen: Observation, kernels: Kernels) -> Float[np.ndarray, "1 height width 3"]:
        y = np.asarray(seen.y)
        if (y == y[:, :1]).all() and (y == y[:, :, :1]).all():
            return np.broadcast_to(y[:, :1, :1], (1, *(n * self.model.config.scale for n in y.shape[1:3]), 3))
        pending = None
        memory: list[np.ndarray] = []
        for kernel, (alpha, net) in zip(kernels, self._plan(seen, kernels), strict=True):
            canvas, active, planes = _solve(self.model, seen, pending, kernel[None], alpha)
            output, *memory = net(np.asarray(planes), *memory)
            pending = canvas, active, output
        return np.asarray(_finish(self.model, seen, pending))

    def prepare(self, seen: Observation, kernels: Kernels) -> None:
        """Load the runtime, and compile the parts in JAX."""
        integers.runtime()
        _stages.prepare(self.model, seen, kernels[:, None])
        alpha = np.ones(1, np.float32)
        canvas, active, _ = _solve.prepare(self.model, seen, None, kernels[:1], alpha)
        output = np.zeros((*seen.y.shape[:3], integers.padded_outputs(canvas.shape[-1])), np.uint8)
        pending = *jax.device_put([np.zeros(v.shape, v.dtype) for v in (canvas, active)]), output
        _solve.prepare(self.model, seen, pending, kernels[:1], alpha)
        _finish.prepare(self.model, seen, pending)

    def _plan(self, seen: Observation, kernels: Kernels) -> list[tuple[Array, integers.IntegerNet]]:
        """Each stage's alpha and network, into whose weights the picture's context is folded."""
        shape, last = seen.y.shape[1:3], len(kernels) - 1
        with self.lock:
            if (key := (shape, kernels.tobytes())) not in self.plans:
                stages = enumerate(jax.device_get(_stages(self.model, seen, kernels[:, None])))
                self.plans[key] = [(a, integers.IntegerNet(net, shape, t == 0, t == last)) for t, (a, net) in stages]
            return self.plans[key]


@Traced
def _stages(model: Compact, seen: Observation, kernels: Float[Array, "stages 1 k k"]) -> list[tuple[Array, Layers]]:
    hypers = model.hypers(seen)
    return [(hypers.alpha_x[t], model.layers(seen, k, hypers.beta_x[t])) for t, k in enumerate(kernels)]


def _running(model: Compact, seen: Observation, pending: Pending | None) -> Carry:
    start = model.first_image(seen)
    if pending is None:
        return start
    canvas, active, output = pending
    return start._replace(canvas=model.corrected(canvas, integers.decode(output, canvas.shape[-1]) * active))


@Traced
def _solve(model: Compact, seen: Observation, pending: Pending | None, kernel: Array, alpha: Array) -> Pending:
    x = _running(model, seen, pending)
    solved = model.solve_x(seen, x, kernel, alpha).canvas
    planes, active = model.planes(seen, solved, x.canvas)
    return solved, active, integers.encode(planes)


@Traced
def _finish(model: Compact, seen: Observation, pending: Pending) -> Float[Array, "1 height width 3"]:
    return model.visible(seen, _running(model, seen, pending))
