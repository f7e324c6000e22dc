import dataclasses
import json

import jax
import numpy as np
import pytest
import reference
import safetensors
import safetensors.numpy
import tiny
from numpy.testing import assert_allclose
from PIL import Image

import udke_jax as udke
from udke_jax.cli.train import load_config
from udke_jax.degradation.resample import bicubic
from udke_jax.model import store
from udke_jax.model.unroll import observe, unroll
from udke_jax.model.weights import adapt, assemble, build, shapes_of, weights_of
from udke_jax.training.config import model_config, phases_of
from udke_jax.training.objective import stage_weights
from udke_jax.training.optimiser import learning_rate

pytestmark = pytest.mark.usefixtures("quick_compile")

Y = np.random.default_rng(0).random((2, 13, 15, 3), np.float32)


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_paper_configs_hold_the_papers_model_and_recipe(scale):
    config = load_config(f"paper_x{scale}")
    model, (first, second) = model_config(config), phases_of(config, 8)
    shapes = shapes_of(model)
    assert (model.scale, model.kernel_size, first.model.stages, second.model.stages) == (scale, 11, 1, 6)
    units = [shape for name, shape in shapes.items() if name.startswith("net_x") and "/first/" in name]
    assert sorted(shape[-1] for shape in units) == [64] * 8 + [128] * 8 + [256] * 8 + [512] * 4
    # USRNet's ResUNet, counted by hand: the units, the 2x2 convolutions down and up, the head and the tail.
    count = 72 * (2 * (64**2 + 128**2 + 256**2) + 512**2) + 8 * (64 * 128 + 128 * 256 + 256 * 512) + 9 * 64 * 7
    assert sum(np.prod(shape) for name, shape in shapes.items() if name.startswith("net_x")) == count
    net_k = [shape[2:] for name, shape in shapes.items() if name.startswith("net_k") and name.endswith("kernel")]
    assert sorted(net_k) == [(2, 16), (16, 1), *[(16, 16)] * 4]
    assert shapes["hypanet/w1"][:2] == (6, 2)
    train = second.train
    assert (train.patch, train.batch, train.steps, train.gamma, train.loss) == (128, 32, 100_000, 10, "l1")
    assert [learning_rate(train, step) for step in (0, 19_999, 20_000, 99_999)] == [1e-4, 1e-4, 5e-5, 1e-4 / 16]
    assert config.camera.noise_levels == (0, 2.55, 7.65)
    assert_allclose(stage_weights(6), [0.2] * 5 + [1])


def test_the_unrolling_is_algorithm_1():
    model, seen = build(tiny.PAPER), observe(Y[:1], 2.55)
    images, kernels = model(Y[:1], 2.55, scale=2)
    x, kernel = np.asarray(model.first_image(seen))[0], np.full((7, 7), 1 / 49)
    for stage in range(2):
        alpha_k, beta_k, alpha_x, beta_x = (value[stage] for value in model.hypers(seen))
        solved = reference.solve_k(Y[0], x, kernel, float(alpha_k[0]), 2)
        kernel = np.asarray(model.refine_k(seen, solved[None], None, beta_k))[0]
        solved = reference.solve_x(Y[0], x, kernel, float(alpha_x[0]), 2)
        x = np.asarray(model.refine_x(seen, solved[None], None, None, beta_x))[0]
        assert_allclose(kernels[stage, 0], kernel, atol=2e-4, rtol=2e-3)
        assert_allclose(images[stage, 0], x, atol=2e-4, rtol=2e-3)
    assert kernels.min() >= 0


@pytest.mark.parametrize("config", [tiny.PAPER, tiny.COMPACT], ids=["paper", "compact"])
def test_batch_members_are_independent_under_jit_and_pmap(config):
    model, noise = build(config), np.float32([0, 7.65])
    together = model(Y, noise)
    apart = jax.pmap(model)(Y[:, None], noise[:, None])
    for joint, split in zip(together, apart, strict=True):
        assert_allclose(joint, split[:, :, 0].swapaxes(0, 1), atol=2e-4)
    assert (together[0].shape, together[1].shape) == ((2, 2, 26, 30, 3), (2, 2, 7, 7))


def test_bfloat16_applies_to_the_priors_and_not_to_the_solvers():
    config = dataclasses.replace(tiny.PAPER, dtype="bfloat16")
    model = build(config)
    equations = list(reference.equations(jax.make_jaxpr(lambda: unroll(model, observe(Y, 1.0)))().jaxpr))

    def dtypes(*names):
        return {str(e.invars[0].aval.dtype) for e in equations if e.primitive.name in names}

    assert "bfloat16" in dtypes("conv_general_dilated")
    assert dtypes("fft", "cholesky") == {"float32", "complex64"}
    assert_allclose(model(Y, 1.0)[0], build(tiny.PAPER)(Y, 1.0)[0], atol=0.02)


def test_bicubic_is_pillows_away_from_the_border():
    expected = Image.fromarray(Y[0, ..., 0]).resize((45, 39), Image.Resampling.BICUBIC)
    assert_allclose(bicubic(Y, 3, offset=1)[0, 6:-6, 6:-6, 0], np.asarray(expected)[6:-6, 6:-6], atol=1e-5)


def test_growing_a_model_repeats_its_last_stage_and_keeps_the_first():
    one = dataclasses.replace(tiny.PAPER, stages=1)
    model = build(one)
    grown = assemble(tiny.PAPER, adapt(weights_of(model), one, tiny.PAPER))
    assert_allclose(grown(Y, 1.0)[0][0], model(Y, 1.0)[0][0], atol=1e-5)
    assert_allclose(grown.hypanet.w1[1], model.hypanet.w1[0])
    with pytest.raises(ValueError, match=r"needs model\.units=1"):
        adapt(weights_of(model), one, dataclasses.replace(one, units=2))


@pytest.mark.parametrize(
    ("args", "message"),
    [((Y[0], 0), "batch, h, w, 3"), ((Y, [1, 2, 3]), "noise has shape"), ((Y, 0, 3), "x2, not x3"), ((Y, -1), "noise")],
)
def test_a_model_names_what_is_wrong_with_its_input(args, message):
    with pytest.raises(ValueError, match=message):
        build(tiny.PAPER)(*args)


@pytest.fixture
def saved(tmp_path):
    store.write(tmp_path / "m.safetensors", store.Stored(tiny.PAPER, weights_of(build(tiny.PAPER, 3)), {"step": 5}))
    return tmp_path / "m.safetensors"


def test_a_saved_model_comes_back_exactly(saved):
    assert_allclose(udke.load_model(saved)(Y, 1.0)[0], build(tiny.PAPER, 3)(Y, 1.0)[0], rtol=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda w, m: m.update(format_version="2"), "version 2 is newer.*upgrade"),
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


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_shipped_models_are_small_and_match_their_configs(scale):
    assert store.locate(f"compact_x{scale}").stat().st_size < (3e6 if scale == 2 else 4e6)
    assert store.read(f"compact_x{scale}").config == model_config(load_config(f"compact_x{scale}"))
