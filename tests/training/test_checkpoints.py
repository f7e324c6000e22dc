import numpy as np
import pytest

from udke_jax.storage import paths
from udke_jax.training.run import workdir
from udke_jax.training.run.checkpoints import Checkpoints
from udke_jax.training.step import State


def state(value):
    return State({"w": np.full(3, value, np.float32)}, (), np.zeros((), np.int32))


def test_wherever_a_save_is_cut_off_the_checkpoint_before_is_the_latest(bucket):
    checkpoints, moments = Checkpoints(paths.parse("gs://bucket/run"), "train"), []
    checkpoints.save(1, state(1))
    bucket.before_write = lambda name: moments.append(dict(bucket.objects))
    checkpoints.save(2, state(2))
    assert len(moments) > 5
    assert checkpoints.read(state(0)).weights["w"][0] == 2
    for bucket.objects in moments[:]:
        assert checkpoints.latest() == 1
    checkpoints.save(3, state(3))
    assert checkpoints.begun() == [1, 3]


def test_a_checkpoint_from_an_orbax_without_commit_files_is_read_and_a_damaged_one_is_named(tmp_path):
    checkpoints = Checkpoints(tmp_path, "train")
    checkpoints.save(5, state(5))
    for path in list(tmp_path.rglob("commit_success.txt")):
        path.unlink()
    assert checkpoints.read(state(0)).weights["w"][0] == 5
    for path in tmp_path.rglob("manifest.ocdbt"):
        path.write_bytes(b"damaged")
    with pytest.raises(ValueError, match=r"cannot read the checkpoint .*train/5"):
        checkpoints.read(state(0))


def test_a_trainer_that_lost_its_lock_may_not_write(mount):
    with workdir.locked(mount) as confirm:
        confirm()
        (mount / ".lock.99").write_text("{}")
        with pytest.raises(OSError, match="lost its lock"):
            confirm()


def test_a_trainer_of_the_first_release_keeps_its_workdir(tmp_path):
    fcntl = pytest.importorskip("fcntl")
    with (tmp_path / ".lock0").open("w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        with pytest.raises(OSError, match="another trainer"), workdir.locked(tmp_path):
            pass


def test_a_users_copy_among_the_checkpoints_stays(tmp_path):
    checkpoints = Checkpoints(tmp_path, "train")
    (mine := checkpoints.folder / "1_kept").mkdir(parents=True)
    for step in (1, 2, 3):
        checkpoints.save(step, state(step))
    assert checkpoints.begun() == [2, 3]
    assert mine.is_dir()
