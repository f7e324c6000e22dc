import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from udke_jax.storage import lease, paths
from udke_jax.storage.lease import Lease

pytestmark = pytest.mark.filterwarnings("ignore:.* is locked; waiting")


@pytest.fixture(params=["mount", "bucket"])
def folder(request, monkeypatch):
    monkeypatch.setattr(lease, "RENEWAL", 0.05)
    place = request.getfixturevalue(request.param)
    return place if request.param == "mount" else paths.parse("gs://bucket/run")


def elsewhere(folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(lease, "_machine", lambda: "another machine")
        return Lease(folder, ".lock")


def test_a_live_holder_on_another_machine_keeps_the_lock_until_it_lets_go(folder, monkeypatch):
    holder, rival = elsewhere(folder, monkeypatch), Lease(folder, ".lock")
    assert holder.acquire()
    assert not rival.acquire()
    assert holder.is_held()
    holder.release()
    assert paths.names(folder) == []
    assert rival.acquire()
    rival.release()


def test_one_of_many_rivals_replaces_a_silent_holder_which_learns_of_it_when_it_wakes(folder, monkeypatch):
    monkeypatch.setattr(lease, "EXPIRY", 0.2)
    holder, rivals = elsewhere(folder, monkeypatch), [Lease(folder, ".lock") for _ in range(4)]
    decided, create = threading.Barrier(len(rivals)), paths.create

    def create_at_once(path, content):
        if path.name == ".lock.2" and content != holder.content:
            decided.wait(30)
        create(path, content)

    monkeypatch.setattr(paths, "create", create_at_once)
    with holder.turn, ThreadPoolExecutor(len(rivals)) as threads:  # Its renewals are held up.
        assert holder.acquire()
        (winner,) = (rival for rival, won in zip(rivals, threads.map(Lease.acquire, rivals), strict=True) if won)
    assert not holder.is_held()
    holder.release()
    assert winner.is_held()
    winner.release()


@pytest.mark.filterwarnings("error:.* is locked; waiting")
def test_a_holder_that_died_on_this_machine_is_replaced_without_waiting(tmp_path):
    code = "import sys, pathlib, udke_jax.storage.lease as m; m.Lease(pathlib.Path(sys.argv[1]), '.lock').acquire()"
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True)
    heir = Lease(tmp_path, ".lock")
    assert paths.names(tmp_path) == [".lock.1"]
    assert heir.acquire()
    assert paths.names(tmp_path) == [".lock.2"]
    heir.release()


def test_another_file_with_a_locks_name_is_not_taken_for_a_dead_lock(tmp_path):
    (tmp_path / ".lock.1").write_text("mine")
    with pytest.raises(FileExistsError, match="no lock of ours"):
        lease.Lease(tmp_path, ".lock").acquire()
    assert (tmp_path / ".lock.1").read_text() == "mine"
