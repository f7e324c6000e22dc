import os
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest
import reference
import tiny
from flax import nnx
from numpy.lib.stride_tricks import sliding_window_view

from udke_jax.model.compact import int8
from udke_jax.model.compact.image_net import TRUNK, Floats, Layer, NetX, unet_forward
from udke_jax.model.compact.int8 import IntegerNet, __name__
from udke_jax.model.unroll import observe, surveyed, unroll
from udke_jax.model.weights import assemble, build, weights_of


def step_of(limits):
    return limits[1] / (127 if limits[0] else 255)


def rounded(values, limits):
    return np.rint(values / step_of(limits)).clip(*((-128, 127) if limits[0] else (0, 255))) * step_of(limits)


class Rounded:
    """Net_X's arithmetic in float64, on pairs of values and their limits, with every weight and value rounded."""

    def apply(self, layer, v, limits):
        filters = layer.filters.reshape(-1, *layer.filters.shape[-2:]) * (1 if layer.gain is None else layer.gain)
        (whole, steps), side = int8.quantise(filters), 3 if len(filters) == 9 else 1
        unit = steps * step_of(v[1])
        shift = 0 if layer.shift is None else np.rint(layer.shift / unit) * unit
        patches = sliding_window_view(np.pad(v[0][0], [(side // 2,) * 2] * 2 + [(0, 0)]), (side, side), (0, 1))
        sums = np.einsum("hwct,tco->hwo", patches.reshape(*patches.shape[:3], -1), whole * steps)
        return rounded(sums[None] + shift, limits), limits

    def add(self, a, b):
        return rounded(a[0] + b[0], TRUNK), TRUNK

    def to_depth(self, v):
        return rearranged(Floats(True).to_depth, v), v[1]

    def to_space(self, v, like):
        return rearranged(partial(Floats(True).to_space, like=like[0]), v), v[1]


def rearranged(move, v):
    return np.float64(move(np.float32(v[0])))


def test_no_pair_of_products_overflows_16_bits_and_each_filter_keeps_its_sum():
    filters = np.random.default_rng(0).standard_cauchy((9, 16, 32))
    whole, steps = int8.quantise(filters)
    assert 2 * 255 * np.abs(whole.astype(int)).max() < 2**15  # What an x86 without VNNI adds up.
    assert np.abs(whole - filters / steps).max() <= 1
    assert np.abs(whole.sum(0) - filters.sum(0) / steps).max() <= 0.5 + 1e-9


@pytest.mark.parametrize(("scale", "widths"), [(2, (16, 24)), (3, (8, 12, 16))])
def test_two_stages_in_integers_are_the_floats_rounded_at_each_layer(scale, widths):
    rng, depth = np.random.default_rng(0), 3 * scale**2
    layers = jax.device_get(NetX(scale, 8, widths, 1, nnx.Rngs(0), 15).layers(rng.normal(size=(1, 8))))
    layers = layers._replace(tail=Layer(80 * layers.tail.filters), recall=Layer(10 * layers.recall.filters))
    gains = np.r_[np.ones(depth + 12), 6, 6, 6]  # The last planes are stored six times as finely.
    scaled = layers._replace(head=Layer(layers.head.filters / gains[:, None]))
    memory, kept = None, []
    for stage in range(2):
        planes = np.float32(np.dstack([rng.normal(0, 2, (16, 24, depth + 12)), rng.uniform(-1, 1, (16, 24, 3))]))
        expected, memory = unet_forward(Rounded(), scaled, (rounded(planes[None] * gains, TRUNK), TRUNK), memory)
        net = IntegerNet(layers, (16, 24), first=stage == 0, last=stage == 1)
        output, *kept = net(int8.encode(planes[None]), *kept)
        assert np.linalg.norm(int8.decode(output, depth) - expected[0]) < 0.01 * np.linalg.norm(expected[0])


def test_the_runtime_is_conditioning_to_report_nothing_before_it_loads(tmp_path):
    (tmp_path / "onnxruntime.py").write_text(
        "import os\nprint(os.environ['ORT_DISABLE_TELEMETRY'])\ndef disable_telemetry_events(): print('off')"
    )
    env = {key: value for key, value in os.environ.items() if key != "ORT_DISABLE_TELEMETRY"}
    code = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); from {__name__} import runtime; runtime()"
    assert subprocess.check_output([sys.executable, "-c", code], env=env, text=True).split() == ["1", "off"]


@pytest.mark.parametrize("config", [tiny.STAGED, tiny.PHOTO], ids=["staged", "photo"])
@pytest.mark.usefixtures("inner_function")
def test_without_the_rounding_the_back_end_gives_unrolls_pixels(config, photo, monkeypatch):
    def float_net(layers, shape, first, last):
        return jax.jit(lambda planes, memory=None: unet_forward(Floats(True), layers, planes.clip(*TRUNK), memory))

    monkeypatch.setattr(int8, "IntegerNet", float_net)
    monkeypatch.setattr(int8, "encode", lambda planes: planes)
    monkeypatch.setattr(int8, "decode", lambda output, channels: output)
    monkeypatch.setattr(int8, "Flattened", lambda model: model)
    for name in ("_solve_x", "_visible"):  # Afresh, and past the export cache.
        monkeypatch.setattr(int8, name, jax.jit(partial(getattr(int8, name).function)))
    weights = {name: value * (100 if name.endswith("tail") else 1) for name, value in weights_of(build(config)).items()}
    model = assemble(config, weights)
    observation = surveyed(model, observe(photo[None, 100:116, 200:224] / 255, 2))
    kernels = np.float32([reference.gaussian(11, 1.4), reference.gaussian(11, 1.1)])
    images = jax.jit(unroll)(model, observation, kernels[:, None]).images
    assert np.abs(images[1] - images[0]).max() > 0.01
    np.testing.assert_allclose(int8.Int8Restorer(model)(observation, kernels, False)[0], images[1], atol=1e-5)
