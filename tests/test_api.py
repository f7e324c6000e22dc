"""The library as a researcher calls it: only public names."""

import json
import logging
import signal
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import optax
import pytest
import reference
import tiny
from numpy.testing import assert_allclose

import udke_jax as udke
from udke_jax.training import loop


def leaves(model):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(model)])


def settings():
    root = logging.getLogger()
    return (
        signal.getsignal(signal.SIGINT),
        signal.getsignal(signal.SIGTERM),
        root.handlers[:],
        root.level,
        dict(jax.config.values),
    )


def test_a_loop_of_ones_own_takes_the_steps_of_train_off_the_main_thread(tmp_path, monkeypatch, photo):
    config = tiny.smoke("--config.train.cooldown=0", "--config.train.warmup=0", "--config.train.steps=3")
    crops = np.stack([photo[top : top + 32, 200:232] for top in range(40, 200, 40)])
    monkeypatch.setattr(loop, "batches", lambda *_: (crops for _ in range(3)))
    monkeypatch.setattr(logging.getLogger(), "handlers", [])
    before = settings()
    with ThreadPoolExecutor(1) as thread:
        trained = thread.submit(udke.train, config, tmp_path).result()
    assert settings() == before

    model = start = udke.create_model(config, seed=config.seed)
    optimiser = optax.chain(optax.clip_by_global_norm(config.train.clip), optax.adam(config.train.learning_rate))
    state = optimiser.init(model)

    @jax.jit
    def step(model, state, key):
        batch = udke.simulate(key, crops / np.float32(255), config)
        grads, metrics = jax.grad(udke.loss, has_aux=True)(model, batch, config)
        updates, state = optimiser.update(grads, state)
        return optax.apply_updates(model, updates), state, metrics

    for number in (1, 2, 3):
        model, state, metrics = step(model, state, jax.random.fold_in(jax.random.key(config.seed), number))
    logged = json.loads((tmp_path / "metrics.jsonl").read_text().splitlines()[-2])
    assert logged["loss"] == pytest.approx(float(metrics["loss"]), rel=1e-3)
    assert np.linalg.norm(leaves(model) - leaves(trained)) < 0.02 * np.linalg.norm(leaves(start) - leaves(trained))


def test_a_signal_raises_and_the_handlers_come_back(tmp_path, monkeypatch):
    monkeypatch.setattr(loop.dataset, "gather", lambda *_: signal.raise_signal(signal.SIGTERM))
    before = settings()
    with pytest.raises(KeyboardInterrupt):
        udke.train(tiny.smoke(), tmp_path)
    assert settings() == before


def test_evaluate_returns_the_summary_that_it_writes_for_a_model_or_its_file(photos, tmp_path):
    model, kernels = udke.create_model(udke.load_config("smoke")), udke.sample_kernels(jax.random.key(0), 3)
    udke.save_model(model, tmp_path / "m.safetensors")
    options = {"protocol": "paper", "noise": 2.55, "kernels": kernels, "every": 3, "figures": 0}
    rows = udke.evaluate(model, photos, **options, output=tmp_path / "out")
    assert rows == json.loads((tmp_path / "out/results.json").read_text())["summary"]
    again = udke.evaluate(tmp_path / "m.safetensors", [str(photos)], **options)
    assert [(row["method"], row["psnr_rgb"]) for row in again] == [(row["method"], row["psnr_rgb"]) for row in rows]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"protocol": "papers"}, "choose one of camera"),
        ({"baselines": ["bicubic", "cubic"]}, "no baseline"),
        ({"crop": 99}, "all 3 cases failed"),
    ],
)
@pytest.mark.filterwarnings("ignore:photos")
def test_evaluate_raises(photos, options, message):
    with pytest.raises(ValueError, match=message):
        udke.evaluate(None, photos, **{"baselines": ["bicubic"], "protocol": "bicubic", **options})


def test_a_batch_is_its_truth_under_its_kernel_and_noise_and_grey_stays_grey(photo):
    config, sharp = udke.load_config("smoke"), np.float32([photo[:65, :48], photo[:65, :48, [1, 1, 1]]]) / 255
    config.camera.noise_levels = (5.0,)
    batch = jax.jit(lambda key, sharp: udke.simulate(key, sharp, config))(jax.random.key(0), sharp)
    assert_allclose(batch.x, sharp[:, :64])
    for x, y, kernel in zip(batch.x, batch.y, batch.kernel, strict=True):
        assert 255 * np.std(y - reference.degrade(np.asarray(x), np.asarray(kernel), 2)) == pytest.approx(5, rel=0.1)
    assert np.ptp(np.asarray(batch.y[1]), axis=-1).max() < 1e-6
    with pytest.raises(ValueError, match="divide by 255"):
        udke.simulate(jax.random.key(0), 255 * sharp, config)


@pytest.mark.long
def test_the_photo_recipe_simulates_any_shape_and_gives_every_part_a_gradient(photo):
    config = udke.load_config("compact_x2")
    config.model.update(widths=(8,), units=1, kernel_width=8)
    config.train.window = 32
    sharp = np.stack([photo[:76, 200:268], photo[100:176, 200:268]])

    @jax.jit
    def gradient(model):
        return jax.grad(lambda m: udke.loss(m, udke.simulate(jax.random.key(0), sharp, config), config)[0])(model)

    grads = gradient(udke.create_model(config))
    for part in (grads.net_k0, grads.net_k, grads.hypanet_k, grads.hypanet_x, grads.net_x.first, grads.net_x.later):
        assert 0 < np.linalg.norm(leaves(part)) < np.inf


def test_sampled_kernels_are_centred_blurs():
    kernels = np.asarray(udke.sample_kernels(jax.random.key(0), 3))
    assert kernels.shape == (3, 11, 11)
    assert kernels.min() >= 0
    assert_allclose(kernels.sum((1, 2)), 1, atol=1e-5)
    assert_allclose([reference.centroid(kernel) for kernel in kernels], 5, atol=0.02)


def test_a_misspelt_config_field_is_an_error():
    with pytest.raises(AttributeError, match="steps"):
        udke.load_config("smoke").train.step = 3
