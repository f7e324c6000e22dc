"""Writing while training goes on."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from collections.abc import Callable
    from concurrent.futures import Future


class Background:
    """One job at a time, so that writes keep their order and slow storage cannot fill the memory with states."""

    def __init__(self) -> None:
        self.thread = ThreadPoolExecutor(1, "udke-writer")
        self.last: Future[None] | None = None

    def busy(self) -> bool:
        return bool(self.last and not self.last.done())

    def failed(self) -> bool:
        return bool(self.last and self.last.done() and self.last.exception())

    def submit(self, job: Callable[[], None]) -> None:
        """This waits for the job before. After a failure nothing more runs, and `finish` raises it."""
        if not (self.last and self.last.exception()):
            self.last = self.thread.submit(job)

    def finish(self) -> None:
        if self.last:
            self.last.result()

    def close(self) -> None:
        self.thread.shutdown()
