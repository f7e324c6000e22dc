import json

import numpy as np
import pytest
import safetensors
import safetensors.numpy
import tiny
from numpy.testing import assert_allclose

import udke_jax as udke
from udke_jax.cli.train import load_config
from udke_jax.model import store
from udke_jax.model.weights import build, weights_of
from udke_jax.training.config import model_config

pytestmark = pytest.mark.usefixtures("quick_compile")

Y = np.random.default_rng(0).random((2, 13, 15, 3), np.float32)


@pytest.fixture
def saved(tmp_path):
    store.write(tmp_path / "m.safetensors", store.Stored(tiny.PAPER, weights_of(build(tiny.PAPER, 3)), {"step": 5}))
    return tmp_path / "m.safetensors"


def test_a_saved_model_comes_back_exactly(saved):
    assert_allclose(udke.load_model(saved)(Y, 1.0)[0], build(tiny.PAPER, 3)(Y, 1.0)[0], rtol=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda w, m: m.update(format_version="3"), "version 3 is newer.*upgrade"),
        (lambda w, m: m.clear(), "not a udke-jax-model file"),
        (lambda w, m: m.update(config="{"), "damaged"),
        (lambda w, m: m.update(config=json.dumps({"variant": "other"})), "variant"),
        (lambda w, m: w.pop("hypanet/b1"), "hypanet/b1 is missing"),
        (lambda w, m: w.update({"hypanet/b1": w["hypanet/b1"] * np.nan}), "NaN"),
        (lambda w, m: w.update({"hypanet/b1": w["hypanet/b1"] + 1}), "checksum"),
    ],
)
def test_a_faulty_model_file_is_refused_with_its_cause(saved, change, message):
    with safetensors.safe_open(saved, "np") as file:
        weights, metadata = safetensors.numpy.load(saved.read_bytes()), file.metadata()
    change(weights, metadata)
    saved.write_bytes(safetensors.numpy.save(weights, metadata or None))
    with pytest.raises(ValueError, match=message):
        udke.load_model(saved)


def test_a_truncated_or_absent_model_file_is_named(saved):
    saved.write_bytes(saved.read_bytes()[:-9])
    with pytest.raises(ValueError, match=r"m\.safetensors: it is damaged"):
        udke.load_model(saved)
    with pytest.raises(FileNotFoundError, match="compact_x2"):
        udke.load_model("compact_x9")


@pytest.mark.parametrize("name", [f"{kind}_x{scale}" for kind in ("compact", "paper_small") for scale in (2, 3, 4)])
def test_shipped_models_are_small_and_match_their_configs(name):
    assert store.locate(name).stat().st_size < (3e6 if name.endswith("x2") else 4e6)
    assert store.read(name).config == model_config(load_config(name.replace("compact", "staged")))
