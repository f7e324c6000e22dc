"""The life of files, with no worker."""

import tempfile

import pytest

pytest.importorskip("filelock")

from udke_jax.page import jobs


def test_idle_jobs_are_deleted_unless_they_wait_and_their_number_is_limited(tmp_path, monkeypatch):
    class Worker:
        def send(self, order):
            self.order = order

    monkeypatch.setattr(jobs, "MOST", 3)
    held = jobs.Jobs(tmp_path, Worker())
    replaced, idle, waiting, fresh = (held.add(key, "a.png") for key in "aabc")
    with pytest.raises(ValueError, match="pictures of 3 pages"):
        held.add("d", "a.png")
    held.start(waiting, "", "", False)
    for job in (idle, waiting):
        job.used -= jobs.IDLE + 1
    held.tick()
    assert [job.upload.parent.exists() for job in (replaced, idle, waiting, fresh)] == [False, False, True, True]
    assert held.worker.order.upload == waiting.upload


def test_a_second_server_leaves_the_first_ones_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with jobs.private_folder() as first, jobs.private_folder() as second:
        assert set(tmp_path.iterdir()) == {first, second}
        assert first.stat().st_mode & 0o077 == 0
    assert not list(tmp_path.iterdir())
