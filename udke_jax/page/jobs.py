"""What the server holds for each open page, and running their jobs one at a time."""

from __future__ import annotations

import dataclasses
import secrets
import shutil
import threading
import time
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from collections.abc import Callable
    from pathlib import Path

    from udke_jax.page.photo import Rendering, Uploaded
IDLE = 3600  # Seconds, for pages whose closing went unnoticed.
MOST = 32


@dataclasses.dataclass
class Job:
    future: Future[None] = dataclasses.field(default_factory=Future)
    done: float = 0  # From 0 to 1.
    stopped: bool = False

    def advance(self, share: float) -> None:
        """The work calls this between tiles, which is where it can be stopped."""
        if self.stopped:
            raise CancelledError
        self.done += share

    def stop(self) -> None:
        self.stopped = True
        self.future.cancel()


class Worker:
    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "udke-job")

    def submit(self, work: Callable[[Job], None]) -> Job:
        job = Job()
        job.future = self._thread.submit(work, job)
        return job

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)


@dataclasses.dataclass
class Visit:
    """One upload and what came of it. All of its files are in `folder`."""

    name: str
    folder: Path
    used: float = dataclasses.field(default_factory=time.monotonic)
    received: bool = False
    photo: Uploaded | None = None
    point: tuple[float, float] | None = None  # The middle of the region, if the visitor has picked one.
    job: Job | None = None
    preview: Rendering | None = None
    whole: Rendering | None = None  # Kept through previews, since it may have taken minutes.

    @property
    def upload(self) -> Path:
        return self.folder / "upload"

    @property
    def busy(self) -> bool:
        return self.job is not None and not self.job.future.done()

    def keep(self, outcome: Rendering) -> None:
        if outcome.settings.region:
            old, self.preview = self.preview, outcome
        else:
            old, self.whole = self.whole, outcome
        if old:
            shutil.rmtree(old.file.parent, ignore_errors=True)

    def delete(self) -> None:
        if self.job:
            self.job.stop()
            # Again once it has stopped, since Windows cannot delete a file that is open.
            self.job.future.add_done_callback(lambda _: shutil.rmtree(self.folder, ignore_errors=True))
        shutil.rmtree(self.folder, ignore_errors=True)


class Visits:
    """By the key that Gradio gives each page."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._visits: dict[str, Visit] = {}
        self._lock = threading.RLock()

    def begin(self, key: str, name: str) -> Visit:
        with self._lock:
            self.end(key)
            if len(self._visits) >= MOST:
                raise ValueError(f"the server already holds the pictures of {MOST} pages; close one, or try later")
            visit = self._visits[key] = Visit(name, self.folder / secrets.token_hex(16))
            visit.folder.mkdir()
            return visit

    def get(self, key: str) -> Visit | None:
        if visit := self._visits.get(key):
            visit.used = time.monotonic()
        return visit

    def end(self, key: str, only: Visit | None = None) -> None:
        with self._lock:
            if key in self._visits and (only is None or self._visits[key] is only):
                self._visits.pop(key).delete()

    def end_idle(self, seconds: float = IDLE) -> None:
        with self._lock:
            for key, visit in list(self._visits.items()):
                if not visit.busy and time.monotonic() - visit.used >= seconds:
                    self.end(key)

    def end_all(self) -> None:
        with self._lock:
            for key in list(self._visits):
                self.end(key)
