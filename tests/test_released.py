"""Files that an earlier release wrote, from tiny models with random weights. Add to them, and never rewrite them."""

import dataclasses
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from ml_collections import ConfigDict
from numpy.testing import assert_allclose, assert_equal

from udke_jax import deblur, load_model, train, upscale
from udke_jax.cli.train import load_config
from udke_jax.evaluation import report
from udke_jax.evaluation.datasets.stored import read_set
from udke_jax.evaluation.score import Scorer
from udke_jax.kernels.files import read_kernels
from udke_jax.model import store
from udke_jax.training import loop
from udke_jax.training.config import base_config, phases_of, with_defaults
from udke_jax.training.run import workdir
from udke_jax.training.step import first_state

V1, V2, V3 = (Path(__file__).parent / "released" / name for name in ("v1", "v2", "v3"))  # Of 0.1.0 to 0.3.0.


@pytest.mark.parametrize(
    ("release", "variant"),
    [(V1, "paper"), (V1, "compact"), (V2, "scaled"), (V2, "photo"), (V3, "staged"), (V3, "without_solve_k")],
)
def test_a_stored_model_computes_what_it_did(release, variant):
    expected = np.load(release / "expected.npz")
    images, kernels = load_model(release / f"{variant}.safetensors")(expected["y"], np.float32([0, 7.65]))
    assert_allclose(images[-1], expected[f"{variant}_images"], atol=1e-3)
    assert_allclose(kernels, expected[f"{variant}_kernels"], atol=1e-3 * kernels.max())


@pytest.mark.parametrize(
    ("release", "variant"), [(V2, "scaled"), (V2, "photo"), (V3, "staged"), (V3, "without_solve_k")]
)
def test_a_stored_model_upscales_as_it_did(release, variant, photo):
    found = upscale(photo[100:124, 200:232], model=release / f"{variant}.safetensors", precision="float32", passes=1)
    assert_allclose(found.image, np.load(release / "expected.npz")[f"{variant}_upscaled"], atol=1e-3)


def test_a_stored_model_deblurs_as_it_did_blind_and_with_a_kernel():
    expected = np.load(V3 / "expected.npz")
    options = {"noise": 1.0, "model": V3 / "deblur.safetensors", "passes": 1}
    given = deblur(expected["blurred"], expected["kernel"], **options)
    assert_allclose(given.image, expected["deblur_given"], atol=1e-3)
    blind = deblur(expected["blurred"], **options)
    assert_allclose(blind.kernel, expected["deblur_kernel"], atol=1e-4)
    assert_allclose(blind.image, expected["deblur_blind"], atol=2e-3)


def test_a_stored_pool_gives_its_kernels():
    assert_equal(list(read_kernels(V2 / "pool.npz").values()), np.load(V2 / "expected.npz")["pool"])


def test_a_stored_test_set_gives_its_stored_bicubic_score():
    (stored,) = (row for row in report.read(V1)["images"] if row["method"] == "bicubic")
    ((row,),) = Scorer(None, ("bicubic",)).score_set(read_set(V1 / "set", 2))
    assert (row["noise"], row["psnr_rgb"]) == (stored["noise"], pytest.approx(stored["psnr_rgb"], abs=1e-4))


def test_a_config_written_out_in_full_keeps_its_values_and_its_workdir(tmp_path):
    text = (V1 / "config.json").read_text()
    (tmp_path / "checkpoints/train/4").mkdir(parents=True)
    (tmp_path / "config.json").write_text(text)
    config = with_defaults(ConfigDict(json.loads(text)["config"]))
    assert [phase.end for phase in phases_of(config, 1)] == [12]
    assert config.camera.estimate_share == 0
    assert workdir.check_config(tmp_path, config) == []


@pytest.mark.parametrize("optimiser", ["adam", "muon"])
def test_checkpoints_keep_their_layout(optimiser):
    train, matrix = base_config().train, np.ones((2, 2), np.float32)
    train.optimiser = optimiser
    state = jax.eval_shape(lambda: first_state({"net_x/head": matrix, "net_x/tail": matrix}, train))
    names = [jax.tree_util.keystr(p, simple=True, separator=".") for p, _ in jax.tree.leaves_with_path(state._asdict())]
    assert names == json.loads((V1 / "checkpoint_leaves.json").read_text())[optimiser]


@pytest.mark.parametrize("path", sorted(V1.parent.glob("*/configs/*.py")), ids=lambda path: "/".join(path.parts[-3:]))
def test_a_released_config_file_keeps_its_values(path, monkeypatch):
    """Fine-tuning follows its model, so it gets one like that which `compact_x2` then was."""
    release, now = path.parents[1], store.read("compact_x2")
    parametrisation = "plain" if release == V1 else "photo"
    then = dataclasses.replace(now.config, parametrisation=parametrisation, widths=(64, 96), units=1)
    monkeypatch.setattr(store, "read", lambda _: now._replace(config=then))
    found = json.loads(with_defaults(load_config(str(path))).to_json())

    def check(old, new):
        for key, value in old.items():
            check(value, new[key]) if isinstance(value, dict) else assert_equal(new[key], value, key)

    check(json.loads((release / "config_values.json").read_text())[path.stem], found)


def begun(folder, release, config):
    (folder / "checkpoints/train/4").mkdir(parents=True)
    record = {**json.loads((V1 / "config.json").read_text()), "format_version": int(release.name[1]), "config": config}
    (folder / "config.json").write_text(json.dumps(record))


@pytest.mark.parametrize(
    ("release", "name"), [*((V1, f"compact_x{scale}") for scale in (2, 3, 4)), (V1, "finetune"), (V2, "finetune")]
)
def test_a_run_of_a_shipped_config_resumes_with_the_recipe_that_it_began_with(release, name, tmp_path):
    then = {**json.loads((release / "config_values.json").read_text())[name], "max_minutes": 5.0}
    begun(tmp_path, release, then)
    with pytest.warns(UserWarning, match="keeps the recipe"):
        by_command = load_config(name, ["--config.camera.noise_levels=(1.0,)"], tmp_path)
    with pytest.warns(UserWarning, match="keeps the recipe"):
        by_call = workdir.resolve_config(tmp_path, load_config(name))
    changes = [
        workdir.check_config(tmp_path, config) for config in (workdir.resolve_config(tmp_path, by_command), by_call)
    ]
    assert [sorted(line.split()[0] for line in lines) for lines in changes] == [
        ["camera.noise_levels", "max_minutes"],
        ["max_minutes"],
    ]
    assert [(phase.name, phase.model.parametrisation) for phase in phases_of(by_call, 1)] == [
        (phase, "plain" if release == V1 else "photo") for phase in [*sorted(then["pretrain"]), "train"]
    ]


@pytest.mark.parametrize("path", [V1 / "configs/compact_x3.py", V2 / "configs/compact_x2.py"], ids=["v1", "v2"])
def test_a_released_config_still_starts_from_the_shipped_model_and_resumes(path, tmp_path):
    config = load_config(str(path), ["--config.init=compact_x2"])
    with pytest.warns(UserWarning, match="takes the structure of compact_x2"):
        first = workdir.resolve_config(tmp_path, config)
    weights, name = loop.start(first, tmp_path, phases_of(first, 1)[0]).weights, "net_x/later/head_low"
    assert_equal(np.asarray(weights[name]), store.read("compact_x2").weights[name])
    begun(tmp_path, V2, json.loads(first.to_json()))
    with pytest.warns(UserWarning, match="takes the structure of compact_x2"):
        assert workdir.check_config(tmp_path, workdir.resolve_config(tmp_path, config)) == []


def test_a_run_from_a_stored_model_keeps_that_models_parametrisation():
    for config in (load_config(f"{V1}/configs/finetune.py:{V1}/paper.safetensors"), load_config("paper_x2")):
        config.init = str(V1 / "paper.safetensors")
        assert phases_of(config, 1)[-1].model.parametrisation == "plain"


@pytest.mark.long
def test_a_half_finished_run_ends_as_it_would_have(udke, tmp_path, quick_compile):
    """`workdir` was stopped by SIGTERM, and `finished.safetensors` is where that release took it from there."""
    shutil.copytree(V1 / "workdir", tmp_path, dirs_exist_ok=True)
    before = (tmp_path / "metrics.jsonl").read_text()
    flags = ("train", "--config", V1 / "configs/smoke.py", "--workdir", tmp_path, "--config.patience=3")
    flags += ("--config.train.steps=40", "--config.train.batch=4")
    assert "saved and stopped" in udke(*flags, "--config.max_minutes=1e-6")[2]
    status, _, err = udke(*flags)
    assert status == 0, err
    assert "warning: the kernel was all zeros" in err
    assert (tmp_path / "metrics.jsonl").read_text().startswith(before)
    found, expected = store.read(tmp_path / "latest.safetensors"), store.read(V1 / "finished.safetensors")
    assert (found.config, found.info["step"]) == (expected.config, 40)
    for name, value in expected.weights.items():
        assert_allclose(found.weights[name], value, atol=1e-3, err_msg=name)


@pytest.mark.long
def test_a_half_finished_run_of_the_photo_recipe_has_the_losses_that_it_would_have(tmp_path, quick_compile):
    """So the simulated camera, the loss and the checkpoint all mean what they did."""
    shutil.copytree(V2 / "workdir", tmp_path, dirs_exist_ok=True)
    train(load_config(str(V2 / "configs/tiny_photo.py")), tmp_path)
    found, expected = (
        [row.get("loss") or row["val_psnr"] for row in map(json.loads, path.read_text().splitlines())]
        for path in (tmp_path / "metrics.jsonl", V2 / "finished.jsonl")
    )
    assert_allclose(found, expected, rtol=5e-3)


@pytest.mark.parametrize("optimiser", ["soap", pytest.param("muon", marks=pytest.mark.long)])
def test_a_stored_optimisers_state_takes_the_steps_that_it_would_have(optimiser, tmp_path, quick_compile):
    """The paper's model under SOAP and the compact one under Muon, each stopped after 3 of 6 steps."""
    shutil.copytree(V3 / optimiser, tmp_path, dirs_exist_ok=True)
    train(ConfigDict(json.loads((tmp_path / "config.json").read_text())["config"]), tmp_path)
    found, expected = (
        [row.get("loss") or row["val_psnr"] for row in map(json.loads, path.read_text().splitlines())]
        for path in (tmp_path / "metrics.jsonl", V3 / f"{optimiser}_finished.jsonl")
    )
    assert_allclose(found, expected, rtol=5e-3)
