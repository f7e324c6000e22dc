import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from flax import nnx

from udke_jax.model.compact import integers
from udke_jax.model.compact.image_net import LOW, Floats, Layer, NetX, wire

pytestmark = pytest.mark.usefixtures("quick_compile")


def test_no_pair_of_products_overflows_16_bits_and_each_filter_keeps_its_sum():
    filters = np.random.default_rng(0).standard_cauchy((9, 16, 32))
    whole, steps = integers.quantise(filters)
    assert 2 * 255 * np.abs(whole.astype(int)).max() < 2**15  # What an x86 without VNNI adds up.
    assert np.abs(whole - filters / steps).max() <= 1
    assert np.abs(whole.sum(0) - filters.sum(0) / steps).max() <= 0.5 + 1e-9


@pytest.mark.parametrize(("scale", "widths"), [(2, (16, 24)), (3, (8, 12, 16))])
def test_two_stages_in_integers_follow_the_floats(scale, widths):
    rng, depth = np.random.default_rng(0), 3 * scale**2
    layers = jax.device_get(NetX(scale, 8, widths, 1, nnx.Rngs(0)).layers(rng.normal(size=(1, 8))))
    layers = layers._replace(tail=Layer(80 * layers.tail.filters), recall=Layer(10 * layers.recall.filters))
    memory, kept = None, []
    for stage in range(2):
        planes = np.float32(np.dstack([rng.normal(0, 2, (16, 24, depth + LOW - 3)), rng.uniform(-1, 1, (16, 24, 3))]))
        expected, memory = jax.jit(lambda *given: wire(Floats(True), *given))(layers, planes[None], memory)
        net = integers.IntegerNet(layers, (16, 24), first=stage == 0, last=stage == 1)
        output, *kept = net(integers.encode(planes[None]), *kept)
        assert np.linalg.norm(integers.decode(output, depth) - expected) < 0.12 * np.linalg.norm(expected)


def test_the_runtime_is_told_to_report_nothing_before_it_loads(tmp_path):
    (tmp_path / "onnxruntime.py").write_text(
        "import os\nprint(os.environ['ORT_DISABLE_TELEMETRY'])\ndef disable_telemetry_events(): print('off')"
    )
    env = {key: value for key, value in os.environ.items() if key != "ORT_DISABLE_TELEMETRY"}
    code = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); from {integers.__name__} import runtime; runtime()"
    assert subprocess.check_output([sys.executable, "-c", code], env=env, text=True).split() == ["1", "off"]
