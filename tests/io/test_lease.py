import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from udke_jax.io import lease, storage
from udke_jax.io.lease import Lease

pytestmark = pytest.mark.filterwarnings("ignore:.* is locked; waiting")


@pytest.fixture(params=["mount", "bucket"])
def folder(request, monkeypatch):
    monkeypatch.setattr(lease, "RENEWAL", 0.05)
    place = request.getfixturevalue(request.param)
    return place if request.param == "mount" else storage.parse("gs://bucket/run")


def elsewhere(folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(lease, "_machine", lambda: "another machine")
        return Lease(folder, ".lock")


def test_a_live_holder_on_another_machine_keeps_the_lock_until_it_lets_go(folder, monkeypatch):
    holder, rival = elsewhere(folder, monkeypatch), Lease(folder, ".lock")
    assert (holder.acquire(), rival.acquire(), holder.is_held()) == (True, False, True)
    holder.release()
    assert (storage.names(folder), rival.acquire()) == ([], True)
    rival.release()


def test_one_of_many_rivals_replaces_a_silent_holder_which_learns_of_it_when_it_wakes(folder, monkeypatch):
    monkeypatch.setattr(lease, "EXPIRY", 0.2)
    holder, rivals = elsewhere(folder, monkeypatch), [Lease(folder, ".lock") for _ in range(4)]
    decided, create = threading.Barrier(len(rivals)), storage.create

    def create_at_once(path, content):
        if path.name == ".lock.2" and content != holder.content:
            decided.wait(30)
        create(path, content)

    monkeypatch.setattr(storage, "create", create_at_once)
    with holder.turn, ThreadPoolExecutor(len(rivals)) as threads:  # Its renewals are held up.
        assert holder.acquire()
        (winner,) = (rival for rival, won in zip(rivals, threads.map(Lease.acquire, rivals), strict=True) if won)
    assert not holder.is_held()
    holder.release()
    assert winner.is_held()
    winner.release()


@pytest.mark.filterwarnings("error:.* is locked; waiting")
def test_a_holder_that_died_on_this_machine_is_replaced_without_waiting(tmp_path):
    code = "import sys, pathlib, udke_jax.io.lease as m; m.Lease(pathlib.Path(sys.argv[1]), '.lock').acquire()"
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True)
    heir = Lease(tmp_path, ".lock")
    assert (storage.names(tmp_path), heir.acquire(), storage.names(tmp_path)) == ([".lock.1"], True, [".lock.2"])
    heir.release()
