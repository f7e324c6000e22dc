"""What the page does when a visitor acts. Each action yields the states that the page is to show."""

from __future__ import annotations

import secrets
import threading
import time
import traceback
from concurrent.futures import wait
from typing import TYPE_CHECKING, NamedTuple

from udke_jax.errors import BAD_INPUT, explain
from udke_jax.page.photo import enlarge, open_photo
from udke_jax.page.settings import Settings

if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence

    from udke_jax.page.jobs import Job, Visit, Visits, Worker
    from udke_jax.page.photo import Rendering, Uploaded
    from udke_jax.page.settings import Box, ServedModels


_TICK = 0.4  # Seconds between reports of progress.


class PageState(NamedTuple):
    message: str = ""
    failed: bool = False
    photo: Uploaded | None = None
    region: Box | None = None  # None for a picture that is enlarged whole at once.
    outcome: Rendering | None = None  # What the slider shows.
    download: Rendering | None = None
    progress: float | None = None  # None unless a job is waiting or running.
    fresh: bool = True  # Whether what the page showed before belongs to another picture.
    locked: bool = False  # So that a stray click does not end a long run.


class Actions:
    def __init__(self, served: ServedModels, visits: Visits, worker: Worker) -> None:
        self.served, self.visits, self.worker = served, visits, worker
        self._lock = threading.Lock()

    def show(self, key: str, values: Sequence[object], whole: bool = False) -> Iterator[PageState]:
        """Enlarge the page's picture: only its region if it is large, unless `whole`. This ends any earlier job."""
        if not (visit := self.visits.get(key)):
            yield PageState("The server holds no picture for this page. Drop one to begin.")
            return
        if not visit.received:  # The upload's end will call this again.
            return
        try:
            settings = Settings.parse(*values)
            settings.options(self.served)
        except ValueError as error:
            with self._lock:
                self.cancel(key)
                visit.job = None
            yield PageState(str(error), failed=True)
            return
        with self._lock:
            if visit.job:
                visit.job.stop()
            job = visit.job = self.worker.submit(lambda job: self._work(visit, settings, whole, job))
        begun: tuple[float, float] | None = None
        while not wait([job.future], _TICK).done and not job.stopped:
            if not begun and job.done:  # Timed from the first tile, which leaves out the compilation.
                begun = time.monotonic(), job.done
            message = _activity(visit, job, whole, begun)
            yield _state(visit, settings, whole)._replace(message=message, progress=job.done, locked=whole)
        if self.visits.get(key) is visit and visit.job is job:  # Or a later action has the page now.
            state = _ending(visit, job, _state(visit, settings, whole))
            if state.failed and not state.photo:  # Nothing can be done with this file.
                self.visits.end(key, only=visit)
            yield state

    def pick(self, key: str, point: tuple[float, float]) -> None:
        if visit := self.visits.get(key):
            visit.point = point

    def cancel(self, key: str) -> None:
        if (visit := self.visits.get(key)) and visit.job:
            visit.job.stop()

    def _work(self, visit: Visit, settings: Settings, whole: bool, job: Job) -> None:
        photo = visit.photo = visit.photo or open_photo(visit.upload, visit.name)
        job.advance(0)
        region = photo.region(*(visit.point or photo.detail))
        wanted = settings._replace(region=region if photo.large and not whole else None)
        if not any(kept and kept.settings == wanted for kept in (visit.preview, visit.whole)):
            visit.keep(enlarge(photo, wanted, region, self.served, visit.folder / secrets.token_hex(8), job.advance))


def _state(visit: Visit, settings: Settings, whole: bool) -> PageState:
    """Only results of these very settings are offered."""
    if not (photo := visit.photo):
        return PageState()
    region = photo.region(*(visit.point or photo.detail)) if photo.large else None
    download = visit.whole if visit.whole and visit.whole.settings == settings else None
    preview = visit.preview if visit.preview and visit.preview.settings == settings._replace(region=region) else None
    outcome = (download or preview) if whole or not region else preview
    return PageState(
        photo=photo, region=region, outcome=outcome, download=download, fresh=not (visit.preview or visit.whole)
    )


def _activity(visit: Visit, job: Job, whole: bool, begun: tuple[float, float] | None) -> str:
    if not job.future.running():
        return "Waiting for an earlier job to end…"
    if not visit.photo:
        return "Reading the file…"
    if not begun:
        return "Estimating the noise and the blur…"
    if job.done > 0.999:
        return "Writing the result…"
    message = f"Restoring {'the region' if visit.photo.large and not whole else 'the picture'}: {job.done:.0%}"
    if job.done > begun[1]:
        left = (time.monotonic() - begun[0]) * (1 - job.done) / (job.done - begun[1])
        message += f", about {left / 60:.0f} min left" if left > 90 else f", about {max(left, 1):.0f} s left"
    return message


def _ending(visit: Visit, job: Job, state: PageState) -> PageState:
    if job.stopped:
        return state._replace(message="Cancelled.")
    try:
        job.future.result()
    except BAD_INPUT as error:
        message = explain(error)
        named = message.startswith(f"{visit.name}:")
        return state._replace(message=message if named else f"{visit.name}: {message}", failed=True)
    except Exception:  # noqa: BLE001 - A fault of ours. The page must not be left waiting.
        traceback.print_exc()
        return state._replace(message="an internal fault; the server's terminal has the details", failed=True)
    return state
