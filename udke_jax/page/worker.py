"""Running one job at a time, for all visitors."""

from __future__ import annotations

import dataclasses
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from collections.abc import Callable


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
