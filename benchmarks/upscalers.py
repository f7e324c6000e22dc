"""`upscale` beside the layers of SPAN and of Real-ESRGAN's compact model: python benchmarks/upscalers.py

The peers have random weights. They run in ONNX Runtime, and also in OpenVINO if it is installed, each at its default
precision, on one tile after another with no overlap. Ours includes the overlap and every estimate.
"""

import importlib.util
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from measure import seconds
from onnx import TensorProto, helper, numpy_helper
from skimage import data
from tabulate import tabulate

import udke_jax as udke
from udke_jax.model.compact.int8 import runtime

TILE, ROWS, COLUMNS = 256, 3, 4


class Network:
    def __init__(self) -> None:
        self.nodes, self.weights, self.rng = [], [], np.random.default_rng(0)

    def node(self, kind: str, *inputs: str, **attributes: Any) -> str:
        self.nodes.append(helper.make_node(kind, inputs, [name := f"v{len(self.nodes)}"], **attributes))
        return name

    def weight(self, *shape: int) -> str:
        values = self.rng.normal(0, np.prod(shape[1:]) ** -0.5, shape).astype(np.float32)
        self.weights.append(numpy_helper.from_array(values, name := f"w{len(self.weights)}"))
        return name

    def conv(self, v: str, inputs: int, outputs: int, side: int = 3) -> str:
        return self.node(
            "Conv", v, self.weight(outputs, inputs, side, side), self.weight(outputs), pads=[side // 2] * 4
        )

    def finish(self, v: str, width: int, scale: int) -> bytes:
        out = self.node("DepthToSpace", self.conv(v, width, 3 * scale**2), blocksize=scale, mode="CRD")
        ends = (
            [helper.make_tensor_value_info(name, TensorProto.FLOAT, (1, 3, side, side))]
            for name, side in (("y", TILE), (out, TILE * scale))
        )
        graph = helper.make_graph(self.nodes, "peer", *ends, self.weights)
        return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8).SerializeToString()


def span(scale: int) -> bytes:
    """Six blocks of three convolutions, 48 wide, each gated by its own output."""
    net = Network()
    v = first = net.conv("y", 3, 48)
    outputs, hidden = [], []
    for _ in range(6):
        h = v
        for _ in range(2):
            h = net.conv(h, 48, 48)
            hidden.append(h := net.node("Mul", h, net.node("Sigmoid", h)))
        h = net.conv(h, 48, 48)
        gate = net.node("Sub", net.node("Sigmoid", h), net.weight(1))
        outputs.append(v := net.node("Mul", net.node("Add", h, v), gate))
    joined = net.node("Concat", first, net.conv(v, 48, 48), outputs[0], hidden[-2], axis=1)
    return net.finish(net.conv(joined, 4 * 48, 48, 1), 48, scale)


def real_esrgan_compact(scale: int) -> bytes:
    """34 convolutions, 64 wide."""
    net, v = Network(), "y"
    for inputs in (3, *[64] * 32):
        v = net.node("PRelu", net.conv(v, inputs, 64), net.weight(64, 1, 1))
    return net.finish(v, 64, scale)


def runners(model: bytes) -> dict[str, Callable[[dict[str, np.ndarray]], object]]:
    found = {"ONNX Runtime": partial(runtime().InferenceSession(model, providers=["CPUExecutionProvider"]).run, None)}
    if importlib.util.find_spec("openvino"):
        sys.modules["openvino_telemetry"] = None  # It would report its use to its makers.
        import openvino

        core = openvino.Core()
        compiled = core.compile_model(core.read_model(model), "CPU")
        found[f"OpenVINO, {compiled.get_property('INFERENCE_PRECISION_HINT').get_type_name()}"] = compiled
    return found


def main() -> None:
    photo = np.tile(data.astronaut(), (2, 2, 1))[: ROWS * TILE, : COLUMNS * TILE]
    tiles = np.float32(photo / 255).reshape(ROWS, TILE, COLUMNS, TILE, 3).transpose(0, 2, 4, 1, 3)
    feeds, rows = [{"y": tile} for tile in tiles.reshape(-1, 1, 3, TILE, TILE)], []
    for scale, peers in ((2, {"SPAN": span}), (4, {"SPAN": span, "Real-ESRGAN compact": real_esrgan_compact})):
        calls = {
            (name, place): lambda run=run: [run(feed) for feed in feeds]
            for name, make in peers.items()
            for place, run in runners(make(scale)).items()
        }
        ours, *theirs = seconds(partial(udke.upscale, photo, scale), *calls.values(), least=2)
        rows += [[f"x{scale}", *key, time, ours, time / ours] for key, time in zip(calls, theirs, strict=True)]
    print(tabulate(rows, ["Scale", "Peer", "Runtime", "Its seconds", "Ours", "Our speed-up"], "github", floatfmt=".2f"))


if __name__ == "__main__":
    main()
