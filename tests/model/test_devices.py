"""Four CPU devices stand in for accelerators."""

import jax
import pytest
import tiny
from numpy.testing import assert_allclose

from udke_jax import create_model, upscale
from udke_jax.inference import devices


@pytest.mark.parametrize(("count", "batches"), [(1, [4, 4]), (4, [8])])
def test_tiles_go_in_batches_to_every_device_and_come_out_the_same(photo, quick_compile, monkeypatch, count, batches):
    options = {"model": create_model(tiny.STAGED), "kernel": "gaussian:1", "tile": 64, "precision": "float32"}
    alone, seen, restore = upscale(photo[:100, :150], **options).image, [], devices.restore
    monkeypatch.setattr(devices, "accelerators", lambda: tuple(jax.devices()[:count]))
    monkeypatch.setattr(devices, "PIXELS", 4 * 128**2)
    monkeypatch.setattr(devices, "restore", lambda *given: seen.append(len(given[1].y)) or restore(*given))
    assert_allclose(upscale(photo[:100, :150], **options).image, alone, atol=1e-5)
    assert seen == batches
