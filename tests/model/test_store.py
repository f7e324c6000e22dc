import json

import jax
import numpy as np
import pytest
import safetensors
import safetensors.numpy
import tiny
from flax import nnx
from numpy.testing import assert_allclose

import udke_jax as udke
from udke_jax.model import store, weights
from udke_jax.model.paper.model import Paper
from udke_jax.model.paper.release import Release
from udke_jax.model.weights import build, weights_of
from udke_jax.training.config import model_config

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
        (lambda w, m: m.update(config="[" * 100_000), "damaged"),
        (lambda w, m: m.update(config=json.dumps({"units": 10**6})), "units is 1000000.* to 64"),
        (lambda w, m: m.update(config=json.dumps({"kernel_size": 100_001})), "kernel_size is 100001.* to 255"),
        (lambda w, m: m.update(config=json.dumps({"widths": [4] * 40})), "widths has 40 entries"),
        (lambda w, m: m.update(config=json.dumps({"max_noise": "x"})), "max_noise is 'x'"),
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


@pytest.mark.parametrize("name", store.shipped_names())
def test_shipped_models_are_small_and_match_their_configs(name):
    assert store.locate(name).stat().st_size < (3e6 if name.endswith("x2") else 4e6)
    assert store.read(name).config == model_config(udke.load_config(name))


@pytest.mark.parametrize(
    ("kind", "config"), [(udke.PaperModel, tiny.PAPER), (Paper, tiny.SCALED), (Release, tiny.PAPER)]
)
def test_a_model_loads_as_its_own_class_whatever_its_config_says(tmp_path, kind, config):
    udke.save_model(kind(config, nnx.Rngs(0)), tmp_path / "m.safetensors")
    assert type(udke.load_model(tmp_path / "m.safetensors")) is kind


def test_a_new_model_has_the_newest_parametrisation():
    assert type(udke.create_model(udke.ModelConfig(widths=(4,)))) is udke.PaperModel
    assert udke.ModelConfig("compact").parametrisation == "staged"


def test_an_existing_file_is_replaced_only_with_overwrite(saved):
    before = saved.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite"):
        udke.save_model(build(tiny.SCALED), saved)
    assert saved.read_bytes() == before
    udke.save_model(build(tiny.SCALED), saved, overwrite=True)
    assert udke.load_model(saved).config == tiny.SCALED


class Normalising(nnx.Module):
    """A prior with a scalar weight, batch statistics and random keys."""

    def __init__(self, rngs):
        self.gain = nnx.Param(jax.random.uniform(rngs.params()))
        self.norm = nnx.BatchNorm(3, momentum=0.5, rngs=rngs)
        self.dropout = nnx.Dropout(0.5, rngs=rngs)

    def __call__(self, images, beta):
        return images + 0.01 * self.gain[...] * self.dropout(self.norm(images))


def with_prior(seed, prior=Normalising):
    return udke.PaperModel(tiny.SCALED, nnx.Rngs(seed), net_x=prior(nnx.Rngs(seed)))


def test_a_prior_with_state_updates_it_and_comes_back_whole(tmp_path):
    model, path = with_prior(0), tmp_path / "m.safetensors"
    model(Y, 1.0)
    assert_allclose(model.net_x.prior.norm.mean[...], 0.75 * Y.mean((0, 1, 2)), atol=0.01)  # Two stages.
    udke.save_model(model, path)
    model.eval()
    loaded = udke.load_model(path, like=with_prior(1))
    assert_allclose(loaded(Y, 1.0)[0], model(Y, 1.0)[0], rtol=0)
    assert jax.tree.all(jax.tree.map(np.array_equal, weights_of(loaded), weights_of(model)))
    assert udke.upscale(Y[0], noise=1, model=with_prior(0)).image.shape == (26, 30, 3)


def test_a_model_with_a_prior_of_ones_own_never_loads_as_another(tmp_path, monkeypatch):
    class Other(Normalising):
        pass

    udke.save_model(with_prior(0), path := tmp_path / "m.safetensors")
    with pytest.raises(ValueError, match="such a model as `like`"):
        udke.load_model(path)
    with pytest.raises(ValueError, match=r"Normalising.*but that of the model given is .*Other"):
        udke.load_model(path, like=with_prior(0, Other))
    monkeypatch.setattr(weights, "OWN_VARIANTS", {})
    weights.register(with_prior(1))
    assert udke.load_model(path).net_x.prior.gain[...] == with_prior(0).net_x.prior.gain[...]


def test_a_frozen_prior_is_saved_but_is_no_parameter(tmp_path):
    model = with_prior(0, lambda rngs: udke.freeze(Normalising(rngs)))
    assert not jax.tree.leaves(nnx.state(model.net_x, nnx.Param))
    assert "net_x/prior/gain" in weights_of(model)
    model(Y, 1.0)
    assert not model.net_x.prior.norm.mean[...].any()
