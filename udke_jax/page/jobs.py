"""What the server holds for each picture, and taking their runs in turn. All of it runs in the server's one thread."""

import collections
import contextlib
import dataclasses
import math
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import filelock

from udke_jax.page.worker import Message, Order, Worker

MOST = 32  # Jobs at once.
# In seconds:
IDLE = 3600  # For pages that are left open, or whose closing went unnoticed.
RELOAD = 15  # A page cannot tell a reload from its closing, so its job waits this long for it to come back.
PATIENCE = 1  # For a cancelled run to stop by itself, which keeps the worker warm.

_ENDINGS = ("done", "failed", "cancelled")
_PREFIX = "udke-serve-"
_LOCK = "udke.lock"


@dataclasses.dataclass
class Run:
    order: Order
    state: Message
    begun: bool = False
    kill_at: float = math.inf

    @property
    def active(self) -> bool:
        return self.state["step"] not in _ENDINGS


@dataclasses.dataclass
class Job:
    """One upload and what came of it."""

    name: str
    upload: Path
    used: float = dataclasses.field(default_factory=time.monotonic)
    closes_at: float = math.inf
    received: bool = False
    frames: dict[int, str] = dataclasses.field(default_factory=dict)  # Further pictures' names, by their index.
    run: Run | None = None
    photo: Message | None = None
    # The latest "preview", and the latest "whole", which outlives previews since it may have taken minutes.
    results: dict[str, Message] = dataclasses.field(default_factory=dict)

    def cancel(self) -> None:
        if self.run and self.run.active:
            self.run.state = {"step": "cancelled"}
            self.run.kill_at = time.monotonic() + PATIENCE

    def folders(self) -> set[str]:
        """The names of those that it needs."""
        names = {self.upload.parent.name, *(result["folder"] for result in self.results.values())}
        if self.run and self.run.active:
            names.add(self.run.order.folder.name)
        return names

    def state(self) -> Message:
        """All that a page needs to show it."""
        state = {"name": self.name, "frames": 1 + len(self.frames), "photo": self.photo, "results": self.results}
        if not self.run:
            return state
        order = self.run.order
        return state | self.run.state | {"settings": order.settings, "region": order.region, "whole": order.whole}


class Jobs:
    def __init__(self, root: Path, worker: Worker) -> None:
        self.root = root
        self.worker = worker
        self.by_key: dict[str, Job] = {}
        self._queue: collections.deque[tuple[Job, Run]] = collections.deque()
        self._running: tuple[Job, Run] | None = None

    def add(self, key: str, name: str) -> Job:
        self.remove(key)
        if len(self.by_key) >= MOST:
            raise ValueError(f"the server already holds the pictures of {MOST} pages; close one, or try later")
        job = self.by_key[key] = Job(name, self._new_folder() / "upload")
        return job

    def remove(self, key: str) -> None:
        if key in self.by_key:
            self.by_key.pop(key).cancel()

    def start(self, job: Job, settings: str, region: str, whole: bool) -> None:
        """In place of the job's earlier run, unless a page only repeats what it asked before its link dropped."""
        order = Order(job.upload, job.name, self._new_folder(), settings, region, whole, tuple(job.frames.values()))
        if job.run and job.run.active and job.run.order._replace(folder=order.folder) == order:
            return
        job.cancel()
        job.used = time.monotonic()
        finished = whole and job.results.get("whole", {}).get("settings") == settings
        job.run = Run(order, {"step": "done" if finished else "waiting"})
        self._queue.append((job, job.run))

    def tick(self) -> None:
        """Call this several times a second."""
        self._sweep()
        if self._running:
            self._follow(*self._running)
        while self._queue and not self._running:
            job, run = self._queue.popleft()
            if run.active:
                run.state = {"step": "starting"}
                self._running = job, run
                self.worker.send(run.order)

    def _follow(self, job: Job, run: Run) -> None:
        job.used = time.monotonic()
        for message in self.worker.messages():
            if "step" not in message:  # A new process has loaded its models.
                continue
            run.begun = True
            if run.active:
                job.photo = message.pop("photo", job.photo)
                job.results |= message.pop("result", {})
                run.state = message
            if message["step"] in _ENDINGS:
                self._running = None
                return
        if run.begun and time.monotonic() > run.kill_at:
            self._running = None
            self.worker.restart()

    def _sweep(self) -> None:
        """End the jobs whose time is up, and delete every folder that no job needs."""
        needed = {_LOCK}
        for key, job in list(self.by_key.items()):
            idle_at = math.inf if job.run and job.run.active else job.used + IDLE
            if time.monotonic() > min(job.closes_at, idle_at):
                self.remove(key)
            else:
                needed |= job.folders()
        for folder in self.root.glob("*"):
            if folder.name not in needed:
                shutil.rmtree(folder, ignore_errors=True)

    def _new_folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.root))


@contextlib.contextmanager
def private_folder() -> Iterator[Path]:
    """For all uploads and results. Those of servers that were killed, whose locks are free, are deleted first."""
    for lock in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*/{_LOCK}"):
        with contextlib.suppress(OSError):  # Which a lock that is held raises too.
            filelock.FileLock(lock).acquire(blocking=False).lock.release()
            shutil.rmtree(lock.parent)
    with tempfile.TemporaryDirectory(prefix=_PREFIX) as folder, filelock.FileLock(Path(folder, _LOCK)):
        yield Path(folder)
