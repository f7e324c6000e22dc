"""A bounded Net_X in 8-bit integers, for ONNX Runtime on a CPU. `unet_forward` builds the graph from its weights."""

from __future__ import annotations

import os
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from udke_jax.model.compact.image_net import OUTPUT, TRUNK, Layer, Layers, unet_forward

if TYPE_CHECKING:
    from jaxtyping import Float, Int8, UInt8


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
    xp, count, (step, zero) = planes.__array_namespace__(), planes.shape[-1], Levels.within(TRUNK)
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

        self.onnx, self.nodes, self.constants = onnx, list[Any](), list[Any]()

    def _node(self, kind: str, *inputs: str | np.ndarray | np.generic, **attributes: Any) -> str:
        names = []
        for each in inputs:
            names.append(each if isinstance(each, str) else f"constant{len(self.constants)}")
            if not isinstance(each, str):
                self.constants.append(self.onnx.numpy_helper.from_array(np.asarray(each), names[-1]))
        self.nodes.append(self.onnx.helper.make_node(kind, names, [f"value{len(self.nodes)}"], **attributes))
        return str(self.nodes[-1].output[0])

    def apply(self, layer: Layer, v: Value, limits: tuple[float, float]) -> Value:
        (inputs, outputs), side = layer.filters.shape[-2:], 1 if layer.filters.ndim == 2 else 3
        filters = layer.filters.reshape(-1, inputs, outputs) * (1 if layer.gain is None else layer.gain)
        shift = np.zeros(outputs) if layer.shift is None else layer.shift.ravel()
        more = padded_outputs(outputs) - outputs if limits == OUTPUT else 0
        whole, steps = quantise(np.pad(filters, ((0, 0), (0, v.shape[-1] - inputs), (0, more))))
        levels, bias = Levels.within(limits), np.rint(np.pad(shift, (0, more)) / (v.levels.step * steps))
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
        (count, width), graph, levels = layers.head.filters.shape[-2:], Graph(), Levels.within(TRUNK)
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
