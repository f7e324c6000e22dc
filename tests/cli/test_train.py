import os
import socket
import subprocess
from pathlib import Path

import jax
import pytest

from udke_jax import load_config
from udke_jax.cli.main import build_parser
from udke_jax.training import cluster


@pytest.fixture
def join(monkeypatch):
    """What JAX would be asked for. Nothing is started."""
    asked = {}
    monkeypatch.setenv("XLA_FLAGS", os.environ["XLA_FLAGS"])  # So that it is put back.
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **options: asked.update(options))
    for name in [name for name in os.environ if name.startswith(("SLURM_", "OMPI_", "CUDA_", "JAX_COORDINATOR"))]:
        monkeypatch.delenv(name)

    def run(flags, **variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        args = build_parser().parse_args(["train", "--config=c", "--workdir=w", *flags.split()])
        cluster.join(args.distributed, args.coordinator, args.processes, args.process_id, args.coordinator_bind)
        return asked

    return run


@pytest.mark.parametrize(
    ("variables", "gpus"),
    [
        ({"SLURM_STEP_TASKS_PER_NODE": "1(x2)"}, []),
        ({"SLURM_NTASKS": "2", "SLURM_STEP_NUM_NODES": "2"}, []),
        ({"SLURM_STEP_TASKS_PER_NODE": "1(x2),2", "SLURM_NODEID": "2", "SLURM_LOCALID": "1"}, [2, 3]),
        ({"SLURM_STEP_TASKS_PER_NODE": "4", "SLURM_LOCALID": "3"}, [3]),
        ({"SLURM_STEP_TASKS_PER_NODE": "4", "SLURM_LOCALID": "3", "CUDA_VISIBLE_DEVICES": "3"}, []),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "1"}, []),
        ({"SLURM_STEP_TASKS_PER_NODE": "1", "JAX_LOCAL_DEVICE_IDS": "2"}, None),
        ({}, None),
    ],
)
def test_the_tasks_of_a_node_share_out_all_its_gpus(join, variables, gpus):
    assert join("--distributed", **{"CUDA_VISIBLE_DEVICES": "0,1,2,3", **variables})["local_device_ids"] == gpus


def test_several_hosts_share_neither_a_default_cache_nor_their_autotuning(join, udke, tmp_path, monkeypatch):
    before = jax.config.jax_compilation_cache_dir
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert "no config absent" in udke("train", "--config=absent", "--workdir", tmp_path, "--distributed")[2]
    assert jax.config.jax_compilation_cache_dir == before
    assert "--xla_gpu_shard_autotuning=false" in os.environ["XLA_FLAGS"].split()


def test_the_coordinator_listens_where_it_is_told_and_says_when_it_cannot(join):
    with socket.create_server(("127.0.0.1", 0)) as taken, socket.create_server(("127.0.0.1", 0)) as spare:
        busy, free = (f"127.0.0.1:{server.getsockname()[1]}" for server in (taken, spare))
        spare.close()
        flags = "--processes 2 --process-id 0 --coordinator"
        assert join(f"{flags} {free}")["coordinator_bind_address"] == free
        assert join(f"{flags} {busy} --coordinator-bind {free}")["coordinator_bind_address"] == free
        with pytest.raises(OSError, match=r"cannot listen on .* --coordinator-bind"):
            join(f"{flags} {busy}")
        with pytest.raises(ValueError, match="HOST:PORT"):
            join(f"{flags} localhost")


@pytest.mark.parametrize("name", [r"C:\runs\mine.py", "C:/runs/mine.py", "at 12:30/mine.py"])
def test_a_config_path_may_hold_colons_and_so_may_its_argument(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"no config D:\\absent.py: "):
        load_config(r"D:\absent.py:argument")
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text(
        "import ml_collections\ndef get_config(init=''): return ml_collections.ConfigDict({'init': init, 'seed': 0})"
    )
    assert load_config(name, ["--config.seed=3"]).to_dict() == {"init": "", "seed": 3}
    assert load_config(rf"{name}:D:\m.safetensors").init == r"D:\m.safetensors"


@pytest.mark.parametrize(
    ("srun", "status", "requeued"),
    [("exit 143", 143, True), ("exit 0", 0, False), ("exit 1", 1, False), ("kill $PPID; exit 143", 143, False)],
    ids=["time limit", "finished", "failed", "cancelled"],
)
def test_the_slurm_script_requeues_only_a_run_that_was_cut_short(tmp_path, srun, status, requeued):
    for name, body in (("srun", srun), ("scontrol", 'echo "$@"')):
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    env = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", "SLURM_JOB_ID": "7"}
    script = Path(__file__).parents[2] / "examples/train.sbatch"
    done = subprocess.run(["bash", script], env=env, capture_output=True, text=True)
    assert (done.returncode, done.stdout == "requeue 7\n") == (status, requeued)
