"""Files that an earlier release wrote, from tiny models with random weights. Add to them, and never rewrite them."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

from udke_jax import deblur, load_config, load_model, train, upscale
from udke_jax.evaluation import report
from udke_jax.evaluation.datasets.stored import read_set
from udke_jax.evaluation.score import Scorer
from udke_jax.kernels.files import read_kernels
from udke_jax.model import store
from udke_jax.training import api, workdir
from udke_jax.training.config import Parts, base_config, flattened, phases_of
from udke_jax.training.optimiser import make_optimiser
from udke_jax.training.step import State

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
    ((row,),) = Scorer({}, ("bicubic",)).score_set(read_set(V1 / "set", 2))
    assert (row["noise"], row["psnr_rgb"]) == (stored["noise"], pytest.approx(stored["psnr_rgb"], abs=1e-4))


@pytest.mark.parametrize("optimiser", ["adam", "muon"])
def test_checkpoints_keep_their_layout(optimiser):
    train, matrix = base_config().train, np.ones((2, 2), np.float32)
    train.optimiser = optimiser
    weights = {"net_x/head": matrix, "net_x/tail": matrix}
    state = State(weights, jax.eval_shape(make_optimiser(train).init, weights), 0)
    names = [jax.tree_util.keystr(p, simple=True, separator=".") for p, _ in jax.tree.leaves_with_path(state._asdict())]
    assert names == json.loads((V1 / "checkpoint_leaves.json").read_text())[optimiser]


RUNS = {
    f"{release.name}/{name}": (release, config)
    for release in (V1, V2, V3)
    for name, config in json.loads((release / "run_configs.json").read_text()).items()
}


def begun(folder, release, config):
    (folder / "checkpoints/train/4").mkdir(parents=True)
    (folder / "checkpoints/train/4/_CHECKPOINT_METADATA").touch()  # As Orbax left it before it wrote commit files.
    record = {"format": workdir.FORMAT, "format_version": 1 if release == V1 else 2, "config": config}
    (folder / "config.json").write_text(json.dumps(record))


@pytest.mark.parametrize("name", RUNS)
def test_a_run_of_any_shipped_config_resumes_with_the_settings_that_it_began_with(name, tmp_path):
    release, stored = RUNS[name]
    stored["model"] = {key: value for key, value in stored["model"].items() if value != "auto"}
    begun(tmp_path, release, stored)
    plan = workdir.plan(tmp_path, load_config(tmp_path), Parts(), 1)
    then, now = flattened(stored), flattened(plan.record.config)
    assert (plan.done[-1], plan.changes) == (4, {})
    earlier = sorted(name for name, phase in stored["pretrain"].items() if phase["steps"])
    assert [phase.name for phase in plan.phases] == [*earlier, "train"]
    assert now["model.parametrisation"] == then.get("model.parametrisation", "plain")
    differing = {key for key in then if then[key] != now[key]}
    assert differing == ({"train.loss"} if name.startswith("v3/deblur") else set())  # It was never read.
    first_camera = release == V1 and stored["camera"]["finish_share"]
    assert now["camera.simulation"] == ("photos" if first_camera else then.get("camera.simulation", "plain"))


def test_a_run_of_a_superseded_recipe_is_told_how_to_resume(tmp_path):
    begun(tmp_path, *RUNS["v2/compact_x2"])
    with pytest.raises(ValueError, match="Leave out --config"):
        train("compact_x2", tmp_path)


def test_a_run_from_a_stored_model_keeps_that_models_parametrisation():
    for config in (load_config(f"finetune:{V1}/paper.safetensors"), load_config("paper_x2")):
        config.init = str(V1 / "paper.safetensors")
        assert phases_of(config, 1)[-1].model.parametrisation == "plain"


@pytest.mark.long
def test_a_half_finished_run_ends_as_it_would_have(udke, tmp_path):
    """`workdir` was stopped by SIGTERM, and `finished.safetensors` is where that release took it from there."""
    shutil.copytree(V1 / "workdir", tmp_path, dirs_exist_ok=True)
    before = (tmp_path / "metrics.jsonl").read_text()
    assert "saved and stopped" in udke("train", "--workdir", tmp_path, "--config.max_minutes=1e-6")[2]
    status, _, err = udke("train", "--workdir", tmp_path, "--config.max_minutes=0")
    assert status == 0, err
    assert (tmp_path / "metrics.jsonl").read_text().startswith(before)
    found, expected = store.read(tmp_path / "latest.safetensors"), store.read(V1 / "finished.safetensors")
    assert (found.config, found.info["step"]) == (expected.config, 40)
    for name, value in expected.weights.items():
        assert_allclose(found.weights[name], value, atol=1e-3, err_msg=name)


@pytest.mark.parametrize(
    ("run", "finished"),
    [
        pytest.param(V2 / "workdir", V2 / "finished.jsonl", marks=pytest.mark.long, id="photo under Adam"),
        pytest.param(V3 / "muon", V3 / "muon_finished.jsonl", marks=pytest.mark.long, id="staged under Muon"),
        pytest.param(V3 / "soap", V3 / "soap_finished.jsonl", id="paper under SOAP"),
    ],
)
def test_a_half_finished_run_has_the_losses_that_it_would_have(run, finished, tmp_path, monkeypatch):
    """So the simulated camera, the loss and the optimiser's state all mean what they did."""
    monkeypatch.setattr(api, "loss_key", lambda key: key)  # Those releases' losses drew from the simulator's key.
    shutil.copytree(run, tmp_path, dirs_exist_ok=True)
    train(load_config(tmp_path, ["--config.max_minutes=0"]), tmp_path)
    found, expected = (
        [row.get("loss") or row["val_psnr"] for row in map(json.loads, path.read_text().splitlines())]
        for path in (tmp_path / "metrics.jsonl", finished)
    )
    assert_allclose(found, expected, rtol=5e-3)
