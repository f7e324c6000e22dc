import numpy as np
import pytest

from udke_jax.storage import paths
from udke_jax.training import saving, workdir
from udke_jax.training.step import State


def state(value):
    return State({"w": np.full(3, value, np.float32)}, (), np.zeros((), np.int32))


def save(run, step, before_commit=lambda: None):
    saving.save_checkpoint(run / "checkpoints/train", step, state(step), before_commit)


def latest_value(run):
    return saving.read_checkpoint(run / "checkpoints/train", workdir.saved_step(run, "train"), state(0)).weights["w"][0]


def test_wherever_a_save_is_cut_off_the_checkpoint_before_is_the_latest(bucket):
    run, moments = paths.parse("gs://bucket/run"), []
    save(run, 1)
    bucket.before_write = lambda name: moments.append(dict(bucket.objects))
    save(run, 2)
    assert len(moments) > 5
    assert latest_value(run) == 2
    for bucket.objects in moments[:]:
        assert workdir.saved_step(run, "train") == 1
    save(run, 3)
    assert workdir.checkpoints(run / "checkpoints/train") == {1: True, 3: True}


def test_a_checkpoint_from_an_orbax_without_commit_files_is_read_and_a_damaged_one_is_named(tmp_path):
    save(tmp_path, 5)
    for path in list(tmp_path.rglob("commit_success.txt")):
        path.unlink()
    assert latest_value(tmp_path) == 5
    for path in tmp_path.rglob("manifest.ocdbt"):
        path.write_bytes(b"damaged")
    with pytest.raises(ValueError, match=r"cannot read the checkpoint .*train/5"):
        latest_value(tmp_path)


def test_a_users_copy_among_the_checkpoints_stays(tmp_path):
    (mine := tmp_path / "checkpoints/train/1_kept").mkdir(parents=True)
    for step in (1, 2, 3):
        save(tmp_path, step)
    assert list(workdir.checkpoints(mine.parent)) == [2, 3]
    assert mine.is_dir()


@pytest.fixture(params=["disk", "bucket"])
def folder(request, tmp_path, bucket, monkeypatch):
    monkeypatch.setattr(workdir, "RENEWAL", 0.05)
    return tmp_path / "run" if request.param == "disk" else paths.parse("gs://bucket/run")


@pytest.mark.filterwarnings("ignore:.* is locked; waiting")
def test_a_live_trainer_keeps_its_lock_until_it_lets_go(folder):
    with workdir.locked(folder) as confirm:
        with pytest.raises(OSError, match="another trainer"), workdir.locked(folder):
            pass
        confirm()
    with workdir.locked(folder) as confirm:
        confirm()
    assert not (folder / ".lock.owner").exists()


@pytest.mark.filterwarnings("ignore:.* is locked; waiting")
def test_a_dead_trainer_is_replaced_and_one_that_was_replaced_may_not_write(folder, monkeypatch):
    monkeypatch.setattr(workdir, "EXPIRY", 0.2)
    monkeypatch.setattr(workdir, "RENEWAL", 5)  # Or a renewal could fall on the takeover below.
    paths.write_text(folder / ".lock.owner", "dead")
    with workdir.locked(folder) as confirm:
        confirm()
        paths.write_text(folder / ".lock.owner", "heir")
        with pytest.raises(OSError, match="lost its lock"):
            confirm()
    assert (folder / ".lock.owner").read_bytes() == b"heir"
