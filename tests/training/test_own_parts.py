"""`train` with a model, a loss and a simulator of the user's own."""

import json
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import tiny
from numpy.testing import assert_allclose, assert_array_equal

import udke_jax
from udke_jax.evaluation.datasets.stored import read_set
from udke_jax.model.variables import weights_of
from udke_jax.training import step
from udke_jax.training.config import Parts, phases_of

PARTS = """
import jax
import jax.numpy as jnp
from flax import nnx

import udke_jax as udke

KERNEL = jnp.outer(jnp.array([0.2, 0.6, 0.2]), jnp.array([0.3, 0.4, 0.3]))


class Denoiser(nnx.Module):
    def __init__(self, rngs):
        self.first = nnx.Linear(3, 4, rngs=rngs)
        self.norm = nnx.BatchNorm(4, rngs=rngs)
        self.drop = nnx.Dropout(0.2, rngs=rngs)
        self.last = udke.freeze(nnx.Linear(4, 3, rngs=rngs))

    def __call__(self, x, beta):
        return x + 0.01 * self.last(self.drop(self.norm(self.first(x))))


model = udke.PaperModel(udke.ModelConfig("paper", 2, 7, 2, (4,), 1, 4, 8), nnx.Rngs(0), net_x=Denoiser(nnx.Rngs(1)))


def simulate(key, sharp):
    blur = udke.Blur(KERNEL, scale=2)
    y = blur(sharp)
    return udke.Example(sharp, y + jax.random.uniform(key, y.shape, minval=-1, maxval=1) / 255, blur, 0.6)


def loss(model, batch):
    images, kernels = model(batch.y, batch.noise)
    return jnp.mean((images[-1] - batch.x) ** 2), {"corner": batch.kernel[:, 0, 0].mean()}
"""
FLAGS = (
    "--config.train.steps=6",
    "--config.train.weight_decay=0.1",
    "--config.train.accumulate=2",
    "--config.train.batch=8",
)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("parts") / "parts.py"
    path.write_text(PARTS)
    return path


@pytest.fixture(scope="module")
def parts(file):
    defined = runpy.run_path(str(file))
    return {role: defined[role] for role in Parts._fields}


@pytest.fixture(scope="module")
def trained(parts, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return folder, udke_jax.train(tiny.smoke(*FLAGS), folder, **parts)


def test_weights_learn_state_moves_and_frozen_parts_and_the_given_model_stay(parts, trained, file):
    start, end = weights_of(parts["model"]), weights_of(trained[1])
    jax.tree.map(assert_array_equal, start, weights_of(runpy.run_path(str(file))["model"]))
    moved = {name for name in start if not np.array_equal(start[name], end[name])}
    own = {"/".join(name.split("/")[-2:]) for name in moved if name.startswith("net_x")}
    assert own >= {"first/kernel", "norm/scale", "norm/mean", "norm/var", "rngs/count"}
    assert not own & {"last/kernel", "last/bias", "rngs/key"}
    (count,) = (int(value) for name, value in end.items() if name.endswith("rngs/count"))
    assert count == 6 * 2 * 2  # Steps, parts of a batch, and stages.


def test_the_loss_and_validation_get_the_simulators_examples(trained):
    rows = [json.loads(line) for line in (trained[0] / "metrics.jsonl").read_text().splitlines()]
    assert rows[0]["corner"] == pytest.approx(0.06)
    assert np.isfinite(rows[-1]["val_psnr"])
    for case in read_set(trained[0] / "validation", 2).cases:
        truth, low = case.load()
        assert case.noise == pytest.approx(0.6)
        assert_allclose(low, reference.degrade(truth, np.outer([0.2, 0.6, 0.2], [0.3, 0.4, 0.3]), 2), atol=1.6 / 255)


def test_the_command_resumes_to_the_same_end_but_not_without_the_parts(udke, file, trained, tmp_path):
    first = ("--config", "smoke", *tiny.SHORT, *FLAGS, "--config.max_minutes=1e-6")
    assert "saved and stopped" in udke("train", "--workdir", tmp_path, "--parts", file, *first)[2]
    status, _, err = udke("train", "--workdir", tmp_path)
    assert (status, "loss=loss and simulate=simulate" in err, "--parts" in err) == (1, True, True)
    assert "no effect" in udke("train", "--workdir", tmp_path, "--parts", file, "--config.model.stages=3")[2]
    status, _, err = udke("train", "--workdir", tmp_path, "--parts", file, "--config.max_minutes=0")
    assert status == 0, err
    ends = [udke_jax.load_model(run / "latest.safetensors", like=trained[1]) for run in (tmp_path, trained[0])]
    jax.tree.map(assert_array_equal, *map(weights_of, ends))


def test_a_finished_run_refuses_another_loss(parts, trained):
    with pytest.raises(ValueError, match="loss was 'loss' and is now '<lambda>'"):
        udke_jax.train(tiny.smoke(*FLAGS), trained[0], **parts | {"loss": lambda model, batch: (0.0, {})})


def lowered(**parts):
    config = tiny.smoke()
    (phase,) = phases_of(config, 1, Parts(**parts))
    return step.lower_step(config, phase, step.make_mesh(jax.devices()[:1]), 0)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"loss": lambda model, batch: batch.y.sum()}, "a scalar and a dict"),
        ({"loss": lambda model, batch: (batch.noise, {})}, "a scalar and a dict"),
        ({"loss": lambda model, batch: (0.0, {"step": 1})}, "another name"),
        ({"simulate": lambda key, x: (x, x)}, "must return udke.Example"),
        ({"simulate": lambda key, x: udke_jax.Example(x, x, udke_jax.Blur(jnp.ones((1, 1)), 1), 0)}, "pictures x2"),
    ],
)
def test_a_part_of_the_wrong_form_is_told_the_right_one(given, message):
    with pytest.raises(ValueError, match=message):
        lowered(**given)


def test_the_public_pieces_given_as_parts_move_no_truth_off_the_models_grid(photo):
    config = udke_jax.load_config("compact_x2")
    config.camera = udke_jax.load_config("smoke").camera
    sharp, keys = jnp.float32(photo[None, :32, :32]) / 255, jax.random.split(jax.random.key(0), 1)
    wrapped = step.simulator(config, None, lambda key, x: udke_jax.simulate(key, x, config))
    found = jax.jit(lambda: step.simulate_each(wrapped, keys, sharp, 0.5))()
    assert_allclose(found.x, udke_jax.simulate(keys[0], sharp, config).x, atol=1e-6)
    assert np.abs(found.x - sharp).max() > 0.01


@pytest.mark.long
def test_a_loss_of_ones_own_gets_truths_that_fit_the_operator_and_can_build_on_the_recipes(photo):
    """The compact model works on the centre grid, half a pixel from that of its operator and of its results."""
    config = tiny.smoke("--config.model.variant=compact", "--config.model.widths=(4,)", "--config.train.batch=1")
    config.camera.update(noise_levels=(0.0,), simulation="photos")

    def loss(model, batch):
        misfit = jnp.abs(batch.operator(batch.x) - batch.y)[:, 4:-4, 4:-4].mean()
        return udke_jax.loss(model, batch, config)[0], {"misfit": misfit}

    def metrics(**parts):
        (phase,) = phases_of(config, 1, Parts(**parts))
        batch = step.Batch(np.float32(photo[None, 90:122, 190:222]) / 255, np.zeros(1, np.int32), np.zeros(1, bool))
        gradient = step.make_gradient(config, phase, step.make_mesh(jax.devices()[:1]))
        return jax.jit(lambda *a: gradient(*a)[1])(step.first_state(phase).weights, batch, np.zeros((0, 7, 7), "f4"), 1)

    own = metrics(loss=loss)
    assert own["misfit"] < 0.5 / 255
    assert own["loss"] == pytest.approx(float(metrics()["loss"]), rel=1e-5)


@pytest.mark.long
def test_the_example_trains_past_bicubic_and_its_model_serves_a_command(udke, tmp_path, photos):
    parts = ("--parts", Path(__file__).parents[2] / "examples/own_parts.py")
    status, _, err = udke("train", "--config", "smoke", "--workdir", tmp_path / "run", *parts)
    assert (status, "above bicubic" in err) == (0, True), err
    status, _, err = udke("upscale", photos / "a.png", "-o", tmp_path / "big.png", "--model", tmp_path / "run", *parts)
    assert status == 0, err
