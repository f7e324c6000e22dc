import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import udke_jax as udke
from udke_jax import load_config
from udke_jax.kernels.files import pool_bytes
from udke_jax.model import store
from udke_jax.model.weights import shapes_of
from udke_jax.training import workdir
from udke_jax.training.api import kernel_pool
from udke_jax.training.config import Parts, flattened, model_config, phases_of
from udke_jax.training.losses import stage_weights
from udke_jax.training.optimiser import learning_rate


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_paper_configs_hold_the_papers_model_and_recipe(scale):
    config = load_config(f"paper_x{scale}")
    model, (first, second) = model_config(config), phases_of(config, 8)
    shapes = shapes_of(model)
    assert (model.scale, model.kernel_size, first.model.stages, second.model.stages) == (scale, 11, 1, 6)
    assert model.parametrisation == "scaled"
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


@pytest.mark.parametrize("name", store.shipped_names())
def test_a_shipped_model_has_a_config_of_its_name_and_is_fine_tuned_by_that_recipe(name):
    own, tuned = load_config(name), load_config(f"finetune:{name}")
    assert model_config(own) == model_config(tuned) == store.read(name).config
    assert (tuned.init, len(phases_of(tuned, 1))) == (name, 1)
    assert tuned.camera.to_dict() == own.camera.to_dict()
    differing = {key for key, value in flattened(own.train).items() if value != tuned.train[key]}
    assert differing <= {"steps", "learning_rate", "warmup", "cooldown"}


def test_a_workdir_is_fine_tuned_by_the_recipe_that_it_holds(tmp_path):
    config = load_config("smoke", ["--config.camera.jpeg_share=0.3"])
    workdir.plan(tmp_path, config, Parts(), 1).record.write(tmp_path)
    udke.save_model(udke.create_model(config), tmp_path / "best.safetensors")
    tuned = load_config(f"finetune:{tmp_path}")
    assert (tuned.camera.jpeg_share, tuned.train.patch) == (0.3, 32)


def test_a_new_compact_model_is_todays_and_no_recipe_leaves_the_estimator_random(tmp_path):
    config = load_config("compact_x2", ["--config.model.parametrisation=auto"])
    assert model_config(config).parametrisation == "staged"
    with pytest.raises(ValueError, match="estimator would stay random"):
        udke.train("deblur", tmp_path)


@pytest.mark.parametrize(
    ("name", "flag"),
    [
        *(("paper_x2", f"camera.{kind}_share=1") for kind in ("grain", "highlight", "soft_scene", "oversharpened")),
        *(
            ("paper_x2", flag)
            for flag in ("camera.pool_share=0.5", "camera.max_noise=30", "train.known_share=0.5", "train.window=32")
        ),
        *(("compact_x2", flag) for flag in ("camera.periodic_share=0.5", "camera.drawn_size=9")),
        *(("deblur", flag) for flag in ("train.loss=l2", "model.dtype=bfloat16", "camera.wrap=false")),
        *(("deblur", flag) for flag in ("camera.estimate_share=1", "camera.families.mixture=1")),
    ],
)
def test_a_field_that_the_recipe_does_not_read_is_refused(name, flag):
    with pytest.raises(ValueError, match=f"{flag.partition('=')[0]} has no effect"):
        phases_of(load_config(name, [f"--config.{flag}"]), 1)


@pytest.mark.parametrize(("typed", "meant"), [("train.lr", "train.learning_rate"), ("data.folder", "data.folders")])
def test_a_misspelt_field_gets_its_nearest_name_as_a_flag_and_in_a_file(typed, meant):
    with pytest.raises(ValueError, match=f"no field {typed}; the nearest is {meant}"):
        load_config("smoke", [f"--config.{typed}=1"])
    config, (section, field) = load_config("smoke").unlock(), typed.split(".")
    config[section][field] = 1
    with pytest.raises(ValueError, match=f"the nearest is {meant}"):
        udke.create_model(config)


def test_a_repeated_list_gets_both_and_a_repeated_number_the_last():
    flags = ["--config.data.folders=a", "--config.seed=1", "--config.data.folders", "b", "--config.seed=2"]
    config = load_config("paper_x2", [*flags, "--config.data.tfds="])
    assert (config.data.folders, config.seed, config.data.tfds) == ("a,b", 2, "")


def test_a_pool_of_another_scale_is_refused_unless_the_run_has_trained_on_it(tmp_path):
    (tmp_path / "p.npz").write_bytes(pool_bytes({"a": np.outer(*[[0.25, 0.5, 0.25]] * 2)}, scale=2))
    config = load_config("paper_x4", [f"--config.camera.pools={tmp_path / 'p.npz'}"])
    with pytest.raises(ValueError, match="x2"):
        kernel_pool(config)
    assert kernel_pool(config, checked=False).shape == (1, 11, 11)


def test_a_loss_draws_from_keys_that_no_simulator_splits_off(photo):
    key = jax.random.key(0)
    (own,) = jax.jit(lambda: udke.simulate(key, photo[None, :32, :32], load_config("smoke")).key)()
    split_off = jax.random.key_data(jax.random.split(jax.random.fold_in(key, 0), 8))
    drawn = jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(own, np.arange(8)))
    assert not np.isin(drawn, split_off).any()
