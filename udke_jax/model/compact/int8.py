"""The compact model's image steps on a CPU, with Net_X in ONNX Runtime's 8-bit integers between JAX's solves.

A callback from inside `unroll` would keep JAX from caching its program, so the stages are called one by one. The
runtime's own quantiser needs calibration, while this graph has each picture's gains folded into its weights.
"""

from __future__ import annotations

import os
import threading
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int8, UInt8

from udke_jax.model.compact.image_net import OUTPUT, TRUNK, Layer, Layers, unet_forward
from udke_jax.model.compact.solves import add_inside
from udke_jax.model.programs import CachedJit, Flattened, Kernels, Model, TileRestorer
from udke_jax.model.unroll import Hypers, Observation, at_stage, image_step
from udke_jax.resources import cores

Update = tuple[Array, Array, Any]  # The solved canvas, Net_X's gain, and its input or output.

for _kind in (Layer, Layers):
    jax.export.register_namedtuple_serialization(_kind, serialized_name=f"udke_jax.{_kind.__name__}")


class Deferred(NamedTuple):
    """The running image. Net_X's output is added to it by the next JAX program, which saves a pass over it."""

    update: Update | None = None
    memory: tuple[UInt8[np.ndarray, "1 h w width"], ...] = ()


class Int8Restorer(TileRestorer):
    """For the tiles of one picture, which share all of the observation but y."""

    def __init__(self, model: Model) -> None:
        self.model = Flattened(model)
        self.scale = model.config.scale
        self.batch = 1
        self.workers = min(cores(), 4)  # The integer network takes one core for a tile, and each holds its memory.
        self.lock = threading.Lock()
        self.plans: dict[Any, list[Hypers]] = {}

    def __call__(
        self, observation: Observation, kernels: Kernels, every_stage: bool
    ) -> Float[np.ndarray, "1 1 height width 3"]:
        y = np.asarray(observation.y)
        if (y == y[:, :1]).all() and (y == y[:, :, :1]).all():
            return np.broadcast_to(y[:, :1, :1], (1, 1, *(n * self.scale for n in y.shape[1:3]), 3))
        x = Deferred()
        observation = jax.device_put(observation)
        for kernel, hypers in zip(kernels, self.hypers(observation, kernels), strict=True):
            x = image_step(self, observation, x, kernel[None], hypers)
        return np.asarray(_visible(self.model, observation, x.update))[None]

    def hypers(self, observation: Observation, kernels: Kernels) -> list[Hypers]:
        """For each stage. Beta and the picture's context are folded into a network, which takes beta's place."""
        shape = observation.y.shape[1:3]
        last = len(kernels) - 1
        with self.lock:
            if (key := (shape, kernels.tobytes())) not in self.plans:
                stages = jax.device_get(_stages(self.model, observation, kernels[:, None]))
                self.plans[key] = [
                    Hypers(None, None, alpha, IntegerNet(layers, shape, t == 0, t == last))  # type: ignore[arg-type]
                    for t, (alpha, layers) in enumerate(stages)
                ]
            return self.plans[key]

    def solve_x(self, observation: Observation, x: Deferred, kernel: Array, alpha: Array) -> Deferred:
        return x._replace(update=_solve_x(self.model, observation, x.update, kernel, alpha))

    def refine_x(
        self, observation: Observation, solved: Any, previous: Deferred, kernel: Array, net: IntegerNet
    ) -> Deferred:
        canvas, gain, planes = solved.update
        output, *memory = net(np.asarray(planes), *solved.memory)
        return Deferred((canvas, gain, output), tuple(memory))

    def prepare(self, observation: Observation, kernels: Kernels, every_stage: bool) -> None:
        """Load the runtime, and compile the parts in JAX."""
        runtime()
        _stages.prepare(self.model, observation, kernels[:, None])
        alpha = np.ones(1, np.float32)
        canvas, gain, _ = _solve_x.prepare(self.model, observation, None, kernels[:1], alpha)
        output = np.zeros((*observation.y.shape[:3], padded_outputs(canvas.shape[-1])), np.uint8)
        update = *jax.device_put([np.zeros(v.shape, v.dtype) for v in (canvas, gain)]), output
        _solve_x.prepare(self.model, observation, update, kernels[:1], alpha)
        _visible.prepare(self.model, observation, update)


@CachedJit
def _stages(
    model: Model, observation: Observation, kernels: Float[Array, "stages 1 k k"]
) -> list[tuple[Array, Layers]]:
    hypers = model.hypers(observation)
    stages = [at_stage(hypers, t) for t in range(len(kernels))]
    return [(h.alpha_x, model.layers(observation, k, h.beta_x)) for h, k in zip(stages, kernels, strict=True)]


def _updated(model: Model, observation: Observation, update: Update | None) -> Any:
    start = model.first_image(observation)
    if update is None:
        return start
    canvas, gain, output = update
    return start._replace(canvas=add_inside(canvas, decode(output, canvas.shape[-1]) * gain))


@CachedJit
def _solve_x(model: Model, observation: Observation, update: Update | None, kernel: Array, alpha: Array) -> Update:
    x = _updated(model, observation, update)
    solved = model.solve_x(observation, x, kernel, alpha).canvas
    planes, gain = model.planes(observation, solved, x.canvas)
    return solved, gain, encode(planes)


@CachedJit
def _visible(model: Model, observation: Observation, update: Update) -> Float[Array, "1 height width 3"]:
    return model.visible(observation, _updated(model, observation, update))


# Without VNNI, x86 adds pairs of products in 16 bits. Weights of 7 bits cannot overflow that.
_LARGEST = 63
_CONTRIB = "com.microsoft"
_BRIGHTNESS_GAIN = 6  # The last three input planes span only -1 to 1.


class Levels(NamedTuple):
    """A byte b stands for `(b - zero) * step`."""

    step: float
    zero: int

    @classmethod
    def within(cls, limits: tuple[float, float]) -> Levels:
        return cls(limits[1] / 127, 128) if limits[0] else cls(limits[1] / 255, 0)


class Value(NamedTuple):
    name: str
    shape: tuple[int, ...]  # Height, width and channels.
    levels: Levels


@cache
def runtime() -> Any:
    """ONNX Runtime. It would report its use to its makers, and only this variable stops that before it starts."""
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    return onnxruntime


def _gains(count: int) -> Float[np.ndarray, " count"]:
    return np.where(np.arange(count) < count - 3, 1, _BRIGHTNESS_GAIN).astype(np.float32)


def encode(planes: Float[Any, "1 h w c"]) -> UInt8[Any, "1 h w padded"]:
    """The quick kernels want the input's channels in fours."""
    xp = planes.__array_namespace__()
    count = planes.shape[-1]
    (step, zero) = Levels.within(TRUNK)
    found = (planes * (_gains(count) / step) + (zero + 0.5)).clip(0, 255).astype(np.uint8)
    return xp.pad(found, [(0, 0)] * 3 + [(0, -count % 4)])


def padded_outputs(count: int) -> int:
    """Twelve outputs take three times as long as sixteen."""
    return count + -count % 16


def decode(output: UInt8[Any, "1 h w padded"], channels: int) -> Float[Any, "1 h w channels"]:
    step, zero = Levels.within(OUTPUT)
    return (output[..., :channels].astype(np.float32) - zero) * step


def quantise(filters: Float[np.ndarray, "taps inputs outputs"]) -> tuple[Int8[np.ndarray, "..."], np.ndarray]:
    """Whole numbers, and each output's step. Each tap's rounding error goes on to the next, so that their sum holds."""
    steps = np.maximum(np.abs(filters).max((0, 1)), 1e-4) / (_LARGEST - 1)
    return np.diff(np.rint(np.cumsum(filters / steps, 0)), axis=0, prepend=0).astype(np.int8), steps


class Graph:
    """The arithmetic that `unet_forward` asks for, written down as nodes."""

    def __init__(self) -> None:
        import onnx

        self.onnx = onnx
        self.nodes = list[Any]()
        self.constants = list[Any]()

    def _node(self, kind: str, *inputs: str | np.ndarray | np.generic, **attributes: Any) -> str:
        names = []
        for each in inputs:
            names.append(each if isinstance(each, str) else f"constant{len(self.constants)}")
            if not isinstance(each, str):
                self.constants.append(self.onnx.numpy_helper.from_array(np.asarray(each), names[-1]))
        self.nodes.append(self.onnx.helper.make_node(kind, names, [f"value{len(self.nodes)}"], **attributes))
        return str(self.nodes[-1].output[0])

    def apply(self, layer: Layer, v: Value, limits: tuple[float, float]) -> Value:
        (inputs, outputs) = layer.filters.shape[-2:]
        side = 1 if layer.filters.ndim == 2 else 3
        filters = layer.filters.reshape(-1, inputs, outputs) * (1 if layer.gain is None else layer.gain)
        shift = np.zeros(outputs) if layer.shift is None else layer.shift.ravel()
        more = padded_outputs(outputs) - outputs if limits == OUTPUT else 0
        whole, steps = quantise(np.pad(filters, ((0, 0), (0, v.shape[-1] - inputs), (0, more))))
        levels = Levels.within(limits)
        bias = np.rint(np.pad(shift, (0, more)) / (v.levels.step * steps))
        weights = whole.T.reshape(outputs + more, -1, side, side), steps.astype("f4"), np.zeros(len(steps), "i1")
        arguments = v.name, *_typed(v.levels), *weights, *_typed(levels), bias.clip(-(2**30), 2**30).astype("i4")
        name = self._node("QLinearConv", *arguments, domain=_CONTRIB, channels_last=1, pads=[side // 2] * 4)
        return Value(name, (*v.shape[:2], outputs + more), levels)

    def add(self, a: Value, b: Value) -> Value:
        levels = _typed(a.levels)
        return a._replace(name=self._node("QLinearAdd", a.name, *levels, b.name, *levels, *levels, domain=_CONTRIB))

    def to_depth(self, v: Value) -> Value:
        h, w, c = v.shape
        return self._swapped(v, (h // 2, 2, w // 2, 2 * c), (h // 2, w // 2, 4 * c))

    def to_space(self, v: Value, like: Value) -> Value:
        return self._swapped(v, (*v.shape[:2], 2, v.shape[2] // 2), like.shape)

    def _swapped(self, v: Value, blocks: tuple[int, ...], shape: tuple[int, ...]) -> Value:
        name = self._node("Transpose", self._node("Reshape", v.name, np.array(blocks, "i8")), perm=[0, 2, 1, 3])
        return Value(self._node("Reshape", name, np.array([1, *shape], "i8")), shape, v.levels)

    def serialise(self, inputs: list[Value], outputs: list[Value]) -> bytes:
        helper, byte = self.onnx.helper, self.onnx.TensorProto.UINT8
        ends = ([helper.make_tensor_value_info(v.name, byte, (1, *v.shape)) for v in vs] for vs in (inputs, outputs))
        graph = helper.make_graph(self.nodes, "net_x", *ends, self.constants)
        sets = [helper.make_opsetid("", 17), helper.make_opsetid(_CONTRIB, 1)]
        return bytes(helper.make_model(graph, opset_imports=sets, ir_version=8).SerializeToString())


def _typed(levels: Levels) -> tuple[np.float32, np.uint8]:
    return np.float32(levels.step), np.uint8(levels.zero)


class IntegerNet:
    """Net_X at one stage, for tiles whose sides every level can halve. It uses one core, and any thread may call it."""

    def __init__(self, layers: Layers, shape: tuple[int, ...], first: bool, last: bool) -> None:
        (count, width) = layers.head.filters.shape[-2:]
        graph = Graph()
        levels = Levels.within(TRUNK)
        layers = layers._replace(head=Layer(layers.head.filters / _gains(count)[:, None]))
        planes = Value("planes", (*shape, count + -count % 4), levels)
        memory = None if first else Value("memory", (*shape, width), levels)
        output, handed_on = unet_forward(graph, layers, planes, memory)
        if last:
            graph.nodes.pop()
        options = runtime().SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 3
        options.graph_optimization_level = runtime().GraphOptimizationLevel.ORT_DISABLE_ALL
        model = graph.serialise([planes, memory] if memory else [planes], [output] if last else [output, handed_on])
        self.session = runtime().InferenceSession(model, options, ["CPUExecutionProvider"])

    def __call__(self, planes: UInt8[np.ndarray, "1 h w c"], *memory: UInt8[np.ndarray, "1 h w width"]) -> list[Any]:
        """The output, and the memory unless this stage is the last."""
        return list(self.session.run(None, dict(zip(("planes", "memory"), (planes, *memory), strict=False))))
