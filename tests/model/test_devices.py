"""Four CPU devices stand in for accelerators."""

import re

import jax
import numpy as np
import pytest
import tiny
from numpy.testing import assert_allclose

from udke_jax import create_model, upscale
from udke_jax.model import programs


@pytest.mark.parametrize(("count", "batches"), [(1, [4, 4]), (4, [16])])
@pytest.mark.cpu
def test_tiles_go_in_batches_to_every_device_and_come_out_the_same(photo, monkeypatch, count, batches):
    options = {"model": create_model(tiny.STAGED), "kernel": "gaussian:1", "tile": 64, "precision": "float32"}
    alone, sizes, restore = upscale(photo[:100, :150], **options).image, [], programs.TileRestorer.__call__
    monkeypatch.setattr(programs, "accelerators", lambda: tuple(jax.devices()[:count]))
    monkeypatch.setattr(programs, "PIXELS", 4 * 128**2)
    monkeypatch.setattr(
        programs.TileRestorer, "__call__", lambda *given: sizes.append(len(given[1].y)) or restore(*given)
    )
    assert_allclose(upscale(photo[:100, :150], **options).image, alone, atol=1e-5)
    assert sizes == batches


@pytest.mark.parametrize("config", [tiny.SCALED, tiny.PHOTO], ids=["paper", "compact"])
def test_upscale_multiplies_in_true_float32_on_a_tpu(photo, monkeypatch, config):
    texts = []

    def record(self, model, *arguments):
        traced = jax.jit(self.exact).trace(getattr(model, "model", model), *arguments)
        texts.append(traced.lower(lowering_platforms=("tpu",)).as_text())
        return jax.tree.map(lambda like: np.full(like.shape, 0.1, like.dtype), traced.out_info)

    monkeypatch.setattr(programs.CachedJit, "__call__", record)
    monkeypatch.setattr(programs.CachedJit, "prepare", record)
    with jax.default_matmul_precision("bfloat16"):
        upscale(photo[:32, :32], noise=2, model=create_model(config), precision="float32")
    products = [re.findall(r"stablehlo\.(?:convolution|dot_general)\b.*", text) for text in texts]
    assert [{"HIGHEST" in line for line in lines} for lines in products] == [{True}] * 3
