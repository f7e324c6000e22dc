import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import tiny
from numpy.testing import assert_allclose, assert_array_equal
from tensorboardX.proto.event_pb2 import Event

from udke_jax import load_config
from udke_jax.cli.main import main
from udke_jax.data.tfds import tensorflow
from udke_jax.evaluation import score
from udke_jax.model import store
from udke_jax.model.weights import build, weights_of
from udke_jax.storage import paths
from udke_jax.training import loop, saving, workdir
from udke_jax.training.config import Parts, model_config

ROOT = Path(__file__).parents[2]
FLAGS = ("--config", str(ROOT / "configs/smoke.py"), *tiny.SHORT)


def rows(folder):
    return [json.loads(line) for line in (folder / "metrics.jsonl").read_bytes().splitlines()]


def weights(folder):
    return store.read(folder / "latest.safetensors").weights


def start(folder, *flags, devices=4, stderr=subprocess.DEVNULL):
    xla_flags = os.environ["XLA_FLAGS"].replace("device_count=4", f"device_count={devices}")
    env = {**os.environ, "XLA_FLAGS": xla_flags}
    command = [sys.executable, ROOT / "train.py", *FLAGS, "--workdir", folder, *flags]
    return subprocess.Popen(command, env=env, stderr=stderr, text=True)


@contextlib.contextmanager
def two_hosts(folders, *flags, **options):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    flags += ("--coordinator", f"localhost:{port}", "--coordinator-bind", f"127.0.0.1:{port}", "--processes", "2")
    processes = [start(f, *flags, "--process-id", str(i), devices=1, **options) for i, f in enumerate(folders)]
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()


def assert_same_run(folder, unbroken):
    found = weights(folder)
    for name, value in weights(unbroken).items():
        assert_array_equal(found[name], value)
    assert [(r["step"], r.get("loss"), r.get("val_psnr")) for r in rows(folder)] == [
        (r["step"], r.get("loss"), r.get("val_psnr")) for r in rows(unbroken)
    ]


def wait_for(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.001)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert main(["train", *FLAGS, "--workdir", str(folder)]) == 0
    return folder


@pytest.mark.long
def test_the_smoke_run_beats_bicubic_and_its_first_kernel(udke, tmp_path):
    status, _, err = udke("train", "--config", "smoke", "--workdir", tmp_path)
    first, *_, trained, validated = rows(tmp_path)
    assert status == 0, err
    assert "above bicubic" in err.splitlines()[-1]
    assert "image=+" in err
    assert trained["loss"] < 0.9 * first["loss"]  # It starts near bicubic, so there is little room to fall.
    assert validated["val_psnr"] > validated["val_psnr_bicubic"] + 0.3
    assert trained["kernel_psnr"] > trained["first_kernel_psnr"] + 3


def started_from(folder, change):
    """Flags that start a run from a fresh model, with each weight passed through `change`."""
    config = model_config(tiny.smoke())
    start = {name: change(name, np.asarray(value)) for name, value in weights_of(build(config)).items()}
    store.write(folder / "start.safetensors", store.Stored(config, start, {}))
    return *FLAGS, "--workdir", folder / "run", f"--config.init={folder / 'start.safetensors'}", "--config.patience=3"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda name, value: value - 1000 * (name == "net_k/second/2/bias"), "the kernel was all zeros for 3 steps"),
        (lambda name, value: value * (not name.startswith("net_x")), "net_x got no gradient for 3 steps"),
    ],
    ids=["kernel", "net_x"],
)
def test_a_dead_part_stops_the_run_with_the_cause_and_the_remedy(udke, tmp_path, change, cause):
    status, _, err = udke("train", *started_from(tmp_path, change))
    last = err.splitlines()[-1]
    assert status == 1
    assert cause in last
    assert "lower learning rate" in last
    assert rows(tmp_path / "run")[-1]["step"] < 6


def test_a_run_that_ends_below_bicubic_says_so_last(udke, tmp_path):
    flags = started_from(tmp_path, lambda name, value: value * (100 if name == "net_x/tail/kernel" else 1))
    status, _, err = udke("train", *flags, "--config.train.learning_rate=1e-6", "--config.train.steps=2")
    last = rows(tmp_path / "run")[-1]
    assert status == 0
    assert f"{last['val_psnr_bicubic'] - last['val_psnr']:.2f} dB below bicubic" in err.splitlines()[-1]


def test_a_run_reports_to_jsonl_and_tensorboard(unbroken):
    assert [row["step"] for row in rows(unbroken) if "loss" in row] == [2, 4, 6, 8, 10, 12]
    records = tensorflow().data.TFRecordDataset(list(map(str, (unbroken / "tensorboard").iterdir())))
    tags = {value.tag for record in records for value in Event.FromString(record.numpy()).summary.value}
    assert tags >= {
        "loss",
        "psnr_stage_2",
        "val_psnr_stage_1",
        "val_psnr_bicubic",
        "val_kernel_psnr_mean_kernel",
        "patches_per_second",
        "input_result_truth",
        "kernel_result_truth",
    }


def test_validation_is_the_evaluation_of_the_best_checkpoint_and_of_its_export(udke, unbroken, tmp_path):
    assert udke("export", unbroken, "-o", tmp_path / "m.safetensors")[0] == 0
    for name, model in (("a", unbroken), ("b", tmp_path / "m.safetensors")):
        flags = ("--data", unbroken / "validation", "--baselines", "--figures", 0, "-o", tmp_path / name)
        assert udke("evaluate", "--model", model, *flags)[0] == 0
        scores = [row["psnr_rgb"] for row in json.loads((tmp_path / name / "results.json").read_text())["images"]]
        assert np.mean(scores) == pytest.approx(max(row.get("val_psnr", 0) for row in rows(unbroken)), abs=1e-4)


def test_a_finished_run_is_left_as_it_is(udke, unbroken):
    def snapshot():
        return {
            path: path.stat().st_mtime_ns for path in unbroken.rglob("*") if path.is_file() and "lock" not in path.name
        }

    before = snapshot()
    status, _, err = udke("train", *FLAGS, "--workdir", unbroken)
    assert status == 0, err
    assert "already finished" in err
    assert "already finished" in udke("train", "--workdir", unbroken, "--config.max_minutes=5")[2]
    for flag in ("train.learning_rate=0.3", "seed=1", "train.steps=8", "data.synthetic=9"):
        status, _, err = udke("train", *FLAGS, "--workdir", unbroken, f"--config.{flag}")
        assert (status, f"finished run of another config: {flag.partition('=')[0]} was" in err) == (1, True)
    assert snapshot() == before


def test_a_run_resumes_with_its_stored_config_and_an_empty_folder_has_none(udke, unbroken, tmp_path):
    assert "no run to resume" in udke("train", "--workdir", tmp_path)[2]
    assert "saved and stopped" in udke("train", *FLAGS, "--workdir", tmp_path, "--config.max_minutes=1e-6")[2]
    status, _, err = udke("train", "--workdir", tmp_path, "--config.max_minutes=0")
    assert status == 0, err
    for name, value in weights(unbroken).items():
        assert_array_equal(weights(tmp_path)[name], value)


@pytest.mark.parametrize(
    "damage", [lambda t: t[:200], lambda t: t[:70] + "[" * 10**5, lambda t: t.replace("12", '"x"')]
)
def test_a_damaged_record_is_named(udke, unbroken, tmp_path, damage):
    shutil.copytree(unbroken, tmp_path, dirs_exist_ok=True)
    (tmp_path / "config.json").write_text(damage((tmp_path / "config.json").read_text()))
    status, _, err = udke("train", *FLAGS, "--workdir", tmp_path)
    assert (status, "config.json" in err, "damaged" in err) == (1, True, True)


def test_a_run_keeps_the_batch_that_it_began_with(unbroken, tmp_path):
    config = tiny.smoke("--config.round_batch", "--config.train.batch=3", "--config.train.steps=20")
    workdir.plan(tmp_path, config, Parts(), 4).record.write(tmp_path)
    shutil.copytree(unbroken / "checkpoints", tmp_path / "checkpoints")
    assert json.loads((tmp_path / "config.json").read_text())["batches"] == {"train": 4}
    assert workdir.plan(tmp_path, config, Parts(), 1).phases[0].train.batch == 4
    with pytest.raises(ValueError, match="batch=4 must be a multiple of 8 devices"):
        workdir.plan(tmp_path, config, Parts(), 8)


@pytest.mark.parametrize(
    "name", ["validation/a.png", "cache/a.npy", "config.json", "best.safetensors", "metrics.jsonl"]
)
@pytest.mark.parametrize("place", ["disk", "bucket"])
def test_a_folder_with_other_files_under_a_runs_names_is_refused_untouched(udke, tmp_path, bucket, name, place):
    folder = tmp_path / "mine" if place == "disk" else paths.parse("gs://bucket/mine")
    paths.write_bytes(folder / name, b"{}")
    for check in ((), ("--check",)):
        status, _, err = udke("train", *FLAGS, "--workdir", folder, *check)
        assert status == 1
        assert f"has {name.partition('/')[0]}, which a run would write to" in err
    assert paths.names(folder) == [name.partition("/")[0]]
    assert (folder / name).read_bytes() == b"{}"


def test_a_run_leaves_other_files_in_its_folders_alone_even_when_it_starts_again(udke, unbroken, tmp_path):
    shutil.copytree(unbroken, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("checkpoints"))
    mine = [tmp_path / name for name in ("notes.txt", "cache/mine.npy", "validation/mine.txt", "validation/hr/me.png")]
    for path in mine:
        paths.write_bytes(path, b"mine")
    assert "has best.safetensors" in udke("train", *FLAGS, "--workdir", tmp_path)[2]
    for model in list(tmp_path.glob("*.safetensors")):
        model.unlink()
    assert udke("train", *FLAGS, "--workdir", tmp_path)[0] == 0
    assert [path.read_bytes() for path in mine] == [b"mine"] * 4
    assert paths.names(tmp_path / "cache") == ["mine.npy"]


def test_a_failed_validation_keeps_its_error_and_never_becomes_the_best(udke, unbroken, tmp_path, monkeypatch):
    def fail(*_):
        raise FloatingPointError("no finite picture")

    monkeypatch.setattr(score.Scorer, "_model_outputs", fail)
    status, _, err = udke("train", *FLAGS, "--workdir", tmp_path)
    assert status == 0, err
    assert "could not be validated" in err.splitlines()[-1]
    assert [row["val_error"].partition(": ")[2] for row in rows(tmp_path) if "loss" not in row] == [
        "no finite picture"
    ] * 3
    assert not (tmp_path / "best.safetensors").exists()

    shutil.copytree(unbroken, run := tmp_path / "resumed")
    assert udke("train", *FLAGS, "--workdir", run, "--config.train.steps=13")[0] == 0
    assert (run / "best.safetensors").read_bytes() == (unbroken / "best.safetensors").read_bytes()


def test_a_run_goes_on_from_its_export_with_the_examples_that_it_would_have_had(udke, unbroken, tmp_path):
    shutil.copytree(unbroken, whole := tmp_path / "whole")
    more = ("--config.train.steps=13", "--config.log_every=1")
    assert udke("train", *FLAGS, "--workdir", whole, *more)[0] == 0
    export = (f"--config.init={unbroken / 'latest.safetensors'}", "--config.init_step=12")
    assert udke("train", *FLAGS, "--workdir", tmp_path / "anew", *more, *export)[0] == 0
    (trained, _), expected = rows(tmp_path / "anew"), rows(whole)[-2]
    assert (trained["step"], trained["loss"]) == (13, expected["loss"])
    assert trained["learning_rate"] == pytest.approx(expected["learning_rate"] / 10)  # It warms up again.


def test_another_model_or_a_second_trainer_is_refused(udke, unbroken):
    status, _, err = udke("train", *FLAGS, "--workdir", unbroken, "--config.model.stages=3")
    assert status == 1, err
    assert "model.stages was 2 and is now 3" in err
    more = ("--config.train.steps=20", "--config.init=paper_small_x2")
    assert "acts only at a run's first start" in udke("train", *FLAGS, "--workdir", unbroken, *more)[2]
    with workdir.locked(unbroken):
        status, _, err = udke("train", *FLAGS, "--workdir", unbroken)
    assert status == 1, err
    assert "another trainer" in err


@pytest.mark.long
def test_a_run_killed_while_saving_ends_as_an_unbroken_one(udke, unbroken, tmp_path):
    with start(tmp_path) as process:
        wait_for(lambda: any(tmp_path.glob("checkpoints/train/8*")), process)
        process.kill()
    assert udke("train", *FLAGS, "--workdir", tmp_path)[0] == 0
    assert_same_run(tmp_path, unbroken)


def test_a_run_in_a_bucket_outlives_a_failed_save_and_serves_every_command(
    udke, unbroken, bucket, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    run = "gs://bucket/runs/a"
    bucket.before_write = lambda name: 403 if name.endswith("train/8/commit_success.txt") else None
    status, _, err = udke("train", *FLAGS, "--workdir", run)
    assert status == 1, err
    assert "access is refused" in err.splitlines()[-1]
    outages = [403]  # One failed copy of the metrics does not end it.
    bucket.before_write = lambda name: outages.pop() if outages and name.endswith("metrics.jsonl") else None
    status, _, err = udke("train", *FLAGS, "--workdir", run)
    assert status == 0, err
    assert "the metrics were not copied this time" in err
    assert "resuming at step 4" in err
    assert f"the weights are in {run}" in err
    assert_same_run(paths.parse(run), unbroken)
    assert paths.names(paths.parse(f"{run}/checkpoints/train")) == ["12", "8"]
    assert paths.names(paths.parse(run)) == [name for name in paths.names(unbroken) if name != ".lock0"]

    assert udke("export", run, "--latest", "-o", "gs://bucket/m.safetensors")[0] == 0
    assert "--overwrite" in udke("export", run, "-o", "gs://bucket/m.safetensors")[2]
    flags = ("--data", f"{run}/validation", "--baselines", "--figures", 0, "-o", "gs://bucket/report")
    assert udke("evaluate", "--model", run, *flags)[0] == 0
    scores = [row["psnr_rgb"] for row in json.loads(bucket.objects["report/results.json"])["images"]]
    assert np.mean(scores) == pytest.approx(store.read(unbroken).info["val_psnr"], abs=1e-4)
    config = load_config("finetune:gs://bucket/m.safetensors")
    state = loop.start(tmp_path / "new", workdir.plan(tmp_path / "new", config, Parts(), 1))
    assert_array_equal(state.weights["net_x/tail/kernel"], weights(unbroken)["net_x/tail/kernel"])
    assert [path for path in tmp_path.rglob("*") if path.is_file() or "gs:" in path.name] == []


def test_a_run_saves_while_it_trains_and_resumes_after_sigterm(udke, unbroken, tmp_path, monkeypatch):
    went_on, save, log = threading.Event(), saving.save_checkpoint, saving.Writer.log

    def slow_save(*arguments):
        assert went_on.wait(30), "training waited for the checkpoint"
        save(*arguments)

    def log_and_signal(self, step, *entry):
        log(self, step, *entry)
        if step == 6 and not went_on.is_set():
            went_on.set()
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(saving, "save_checkpoint", slow_save)
    monkeypatch.setattr(saving.Writer, "log", log_and_signal)
    assert udke("train", *FLAGS, "--workdir", tmp_path)[0] == 143
    assert workdir.saved_step(tmp_path, "train") == 8
    assert udke("train", *FLAGS, "--workdir", tmp_path)[0] == 0
    assert_same_run(tmp_path, unbroken)


def test_a_stop_by_the_clock_is_no_failure_but_a_signal_before_the_first_step_is(udke, tmp_path, monkeypatch):
    status, _, err = udke("train", *FLAGS, "--workdir", tmp_path, "--config.max_minutes=1e-6")
    assert status == 0, err
    assert "saved and stopped" in err
    monkeypatch.setattr(loop.dataset, "gather", lambda *_: signal.raise_signal(signal.SIGTERM))
    assert udke("train", *FLAGS, "--workdir", tmp_path)[0] == 143
    assert list(tmp_path.glob(".lock.*")) == []


@pytest.mark.long
def test_sigterm_saves_first_and_the_run_goes_on_with_another_device_count(udke, tmp_path):
    long = ("--config.save_every=100000", "--config.train.cooldown=0")
    with start(tmp_path, *long, "--config.train.steps=100000", devices=1) as process:
        wait_for(lambda: (tmp_path / "metrics.jsonl").exists() and (tmp_path / "metrics.jsonl").stat().st_size, process)
        process.send_signal(signal.SIGTERM)
    saved = workdir.saved_step(tmp_path, "train")
    assert (process.returncode, saved) == (143, rows(tmp_path)[-1]["step"])
    before = weights(tmp_path)
    status, _, err = udke("train", *FLAGS, "--workdir", tmp_path, *long, f"--config.train.steps={saved + 1}")
    assert status == 0, err
    assert f"resuming at step {saved}" in err
    assert 0 < np.abs(weights(tmp_path)["net_x/tail/kernel"] - before["net_x/tail/kernel"]).max() < 0.01


@pytest.mark.long
def test_two_processes_train_as_one_in_a_bucket_and_both_stop_if_one_is_signalled(unbroken, bucket):
    run = paths.parse("gs://bucket/run")
    with two_hosts([str(run)] * 2, "--config.save_every=2") as processes:
        # Step 4's save waits for this one, and the other process runs at most two steps ahead, so both stop by step 8.
        bucket.before_write = lambda name: processes[1].terminate() if "/2/commit_success" in name else None
        assert [process.wait(300) for process in processes] == [143, 143]
    assert 2 < workdir.saved_step(run, "train") < 12
    with two_hosts([str(run)] * 2) as processes:
        assert [process.wait(300) for process in processes] == [0, 0]
    # Adam hides a gradient's scale, so its norm is compared as well as the weights.
    for key in ("loss", "gradient_norm"):
        assert rows(run)[0][key] == pytest.approx(rows(unbroken)[0][key], rel=1e-3)
    assert_allclose(weights(run)["net_x/tail/kernel"], weights(unbroken)["net_x/tail/kernel"], atol=5e-4)


@pytest.mark.long
@pytest.mark.parametrize(("second", "message"), [("b", "do not share the workdir"), ("a", "another trainer")])
def test_every_host_is_told_at_the_start_why_it_cannot_train(tmp_path, second, message):
    with (
        workdir.locked(tmp_path / second) if second == "a" else contextlib.nullcontext(),
        two_hosts([tmp_path / "a", tmp_path / second], stderr=subprocess.PIPE) as processes,
    ):
        for process in processes:
            assert message in process.communicate(timeout=200)[1]
            assert process.returncode == 1


def test_lasting_non_finite_updates_stop_the_run_and_spare_the_best_weights(udke, unbroken, tmp_path):
    shutil.copytree(unbroken, tmp_path, dirs_exist_ok=True)
    flags = ("--config.train.steps=50", "--config.train.learning_rate=1e30", "--config.patience=3")
    status, _, err = udke("train", *FLAGS, "--workdir", tmp_path, *flags)
    assert status == 1, err
    assert "skipped a non-finite update" in err
    assert "training collapsed" in err
    assert store.read(tmp_path).info["val_psnr"] == store.read(unbroken).info["val_psnr"]


@pytest.mark.long
def test_a_one_stage_start_grows_into_the_full_model(udke, tmp_path, photos):
    np.save(tmp_path / "pool.npy", np.ones((2, 3, 3)))
    flags = [
        *(
            "--config.model.widths=(4,8)",
            "--config.model.units=1",
            "--config.model.stages=3",
            "--config.train.patch=32",
        ),
        *(
            "--config.train.batch=4",
            "--config.pretrain.one_stage.steps=2",
            "--config.train.steps=2",
            "--config.data.tfds=",
        ),
        *(
            f"--config.data.folders={photos}",
            f"--config.camera.pools={tmp_path / 'pool.npy'}",
            "--config.camera.pool_share=0.5",
        ),
    ]
    assert udke("train", "--config", "paper_x3", "--workdir", tmp_path / "run", *flags)[0] == 0
    first, second = (row for row in rows(tmp_path / "run") if "loss" in row)
    assert first["step"] == 2
    assert "psnr_stage_2" not in first
    assert second["step"] == 4
    assert "psnr_stage_3" in second
    grown = weights(tmp_path / "run")["hypanet/w1"]
    assert np.ptp(grown, axis=0).max() < 1e-3


@pytest.mark.long
def test_a_shipped_model_fine_tunes(udke, tmp_path, photos):
    flags = ["--config.train.steps=2", "--config.train.batch=4", "--config.train.patch=64", "--config.train.window=32"]
    flags += ["--config.data.synthetic=0", f"--config.data.folders={photos}"]
    assert udke("train", "--config", "finetune:compact_x2", "--workdir", tmp_path / "run", *flags)[0] == 0
    before, after = store.read("compact_x2").weights, weights(tmp_path / "run")
    for name in ("net_x/later/head", "net_k/taps", "net_k0/head/tail"):
        assert 0 < np.abs(before[name] - after[name]).max() < 1e-3


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--config.train.batch=3", "multiple of 4 devices"),
        ("--config.train.nonsense=3", "nonsense"),
        ("--config.train.steps=many", "many"),
        ("--config.model.kernel_size=4", "odd"),
        ("--config.data.synthetic=0", "no training data"),
        ("--config.data.folders=absent", "absent: no such folder"),
        ("--config.init=compact_x2", "another structure"),
    ],
)
def test_a_bad_config_gets_one_line(udke, tmp_path, flag, message):
    status, _, err = udke("train", *FLAGS, "--workdir", tmp_path, flag)
    assert status == 1, err
    assert message in err.splitlines()[-1]
