import os
import re
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import tiny

from udke_jax import load_config
from udke_jax.training import cluster, loop, memory, step
from udke_jax.training.config import phases_of
from udke_jax.training.config_files import CONFIGS

FLAGS = ("train", "--config", "smoke", *tiny.SHORT)
V1 = Path(__file__).parents[1] / "released/v1"


@pytest.fixture
def greedy(tmp_path, monkeypatch):
    """A small phase, and then one that is too large for a machine of 100 MB."""
    monkeypatch.setattr(memory, "capacity", lambda _: 10**8)
    (tmp_path / "greedy.py").write_text(
        "from udke_jax import recipes\n"
        "from udke_jax import load_config\n"
        "def get_config():\n"
        f"    config = load_config('smoke', {tiny.SHORT})\n"
        "    recipes.add_pretraining(config.unlock(), 'small', 2, 2, batch=4)\n"
        "    config.train.batch = 4096\n"
        "    return config\n"
    )
    return "train", "--config", tmp_path / "greedy.py", "--workdir", tmp_path / "run"


def test_a_check_reads_the_data_and_compiles_but_leaves_no_workdir(udke, tmp_path, photos):
    (photos / "damaged.png").write_bytes(b"not a picture")
    flags = (f"--config.data.folders={photos}", "--config.data.synthetic=0", f"--config.data.cache={tmp_path}/run/own")
    status, out, err = udke(*FLAGS, "--workdir", tmp_path / "run", "--check", *flags)
    assert status == 0, err
    assert "2 training photos, 1 held back" in out
    assert "skipping damaged.png" in err
    needed, present = map(float, re.search(r"phase train.* needs (\S+) GB of the (\S+) GB", out).groups())
    assert needed < 0.1 < 1 < present
    assert not (tmp_path / "run").exists()


def test_a_check_finds_a_runs_place_and_its_conflicts_and_touches_nothing(udke, tmp_path, monkeypatch):
    def snapshot():
        return {path: path.stat().st_mtime_ns for path in (tmp_path, *tmp_path.rglob("*"))}

    monkeypatch.setattr(loop, "compile_step", lambda *_: (None, "fits"))
    shutil.copytree(V1 / "workdir", tmp_path, dirs_exist_ok=True)
    before, flags = snapshot(), ("train", "--workdir", tmp_path, "--check")
    status, out, _ = udke(*flags)
    assert status == 0
    assert "at step 22" in out
    status, _, err = udke(*flags, "--config.model.stages=3")
    assert status == 1, err
    assert "model.stages was 2 and is now 3" in err
    assert snapshot() == before


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--config.camera.pools=absent.mat", "absent.mat"),
        ("--config.data.folders=absent", "absent: no such folder"),
        ("--config.data.cache=gs://bucket/cache", "must be on a disk"),
        ("--config.init=compact_x2", "another structure"),
        ("--config.train.batch=6", "--config.round_batch"),
        ("--config.train.precision=half", "choose default, high or highest"),
        (f"--workdir={__file__}/run", "not a writable folder"),
    ],
)
def test_a_check_fails_with_what_would_stop_the_run(udke, tmp_path, flag, message):
    status, _, err = udke(*FLAGS, "--workdir", tmp_path / "run", "--check", flag)
    assert status == 1, err
    assert message in err.splitlines()[-1]


@pytest.mark.long
def test_a_later_phase_that_cannot_fit_fails_the_check_and_the_start(udke, greedy, tmp_path):
    status, out, err = udke(*greedy, "--check")
    assert status == 1
    assert "phase small, batch 4: needs" in out
    assert "does not fit" in out
    assert re.search(r"phase train needs .* --config.train.remat or --config.train.accumulate=\d+", err)
    status, _, again = udke(*greedy)
    assert (status, again.splitlines()[-1]) == (1, err.splitlines()[-1])
    assert not (tmp_path / "run/checkpoints").exists()


def test_running_out_of_memory_in_a_step_names_remat_and_accumulate(udke, tmp_path, monkeypatch):
    def exhausted(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 1125899906842624 bytes.")

    monkeypatch.setattr(loop, "compile_step", lambda *_: (exhausted, "fits"))
    status, _, err = udke(*FLAGS, "--workdir", tmp_path, "--config.train.batch=24")
    assert status == 1
    assert re.search(r"ran out of memory .* --config.train.remat or --config.train.accumulate=2", err.splitlines()[-1])


def test_a_programs_need_counts_a_donated_argument_once():
    megabyte = jax.ShapeDtypeStruct((10**6,), np.uint8)
    kept, donated = (jax.jit(lambda a: a + 1, donate_argnums=n).lower(megabyte).compile() for n in ((), 0))
    assert [round(memory.needs(program) / 1e6) for program in (kept, donated)] == [2, 1]


@pytest.mark.long
def test_the_papers_config_fits_one_device_of_16_gb():
    config = load_config("paper_x2")
    program = step.lower_step(config, phases_of(config, 1)[-1], step.make_mesh(jax.devices()[:1]), 0).compile()
    assert 1e9 < memory.needs(program) < 12e9  # JAX takes three quarters of a GPU.


@pytest.mark.parametrize("name", sorted(path.stem for path in CONFIGS.glob("*.py")))
def test_every_shipped_config_shares_its_batches_out(name):
    for devices, overrides in ((1, []), (2, []), (4, []), (8, []), (64, ["--config.train.batch=256"])):
        batches = [phase.train.batch for phase in phases_of(load_config(name, overrides), devices)]
        assert {batch % devices for batch in batches} == {0}


def test_a_batch_is_rounded_up_only_where_it_must_be():
    config = load_config("paper_small_x2")
    assert [phase.train.batch for phase in phases_of(config, 4)] == [8, 8, 4, 4, 4, 4]
    assert [phase.train.batch for phase in phases_of(config, 8)] == [8] * 6


def test_a_topology_is_checked_in_place_of_the_devices_here_and_libtpu_asks_no_server(udke, tmp_path, monkeypatch):
    """libtpu is never loaded: two CPU devices stand for the slice."""
    asked = []

    def describe(name, platform, **_):
        asked.append((name, platform, os.environ["TPU_SKIP_MDS_QUERY"]))
        return SimpleNamespace(devices=jax.devices()[:2])

    monkeypatch.setattr(os, "environ", {**os.environ, "TPU_SKIP_MDS_QUERY": "0"})
    monkeypatch.setattr(cluster.topologies, "get_topology_desc", describe)
    flags = (*FLAGS, "--workdir", tmp_path, "--topology", "v5e:2x2", "--config.train.batch=3")
    assert "goes with --check" in udke(*flags)[2]
    monkeypatch.setitem(sys.modules, "libtpu", None)
    assert "pip install '.[tpu]'" in udke(*flags, "--check")[2]
    monkeypatch.setitem(sys.modules, "libtpu", SimpleNamespace())
    assert "multiple of 2 devices" in udke(*flags, "--check")[2]
    assert asked == [("v5e:2x2", "tpu", "1")]
