"""Writing all that a run leaves in its workdir. Only the first host does."""

from __future__ import annotations

import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

from udke_jax.evaluation.datasets import stored as stored_sets
from udke_jax.model import store
from udke_jax.training.run import workdir
from udke_jax.training.run.checkpoints import Checkpoints
from udke_jax.training.run.metrics import MetricWriter

if TYPE_CHECKING:
    from collections.abc import Callable, Mapping
    from concurrent.futures import Future
    from contextlib import ExitStack

    import numpy as np
    from ml_collections import ConfigDict

    from udke_jax.storage.paths import Location
    from udke_jax.training.config import Phase
    from udke_jax.training.step import State

PUBLISH_EVERY = 60.0  # Seconds between copies of the metrics to a bucket, besides those at each save.


class RunWriter:
    """Files are written while training goes on, one job at a time, so slow storage cannot fill the memory."""

    def __init__(self, folder: Location, config: ConfigDict, stack: ExitStack) -> None:
        """Lock the workdir and mark it as ours. The lock, and all that `begin` opens, last until `stack` is closed."""
        workdir.refuse_foreign(folder, config)
        self.folder, self.stack = folder, stack
        self.confirm_lock = stack.enter_context(workdir.locked(folder))
        if not workdir.is_claimed(folder):
            workdir.record_config(folder, config)
        self.thread, self.published = ThreadPoolExecutor(1, "udke-writer"), time.monotonic()
        self.last: Future[None] | None = None
        self.best: dict[str, Any] = {}  # The info of `best.safetensors`.

    def begin(self, config: ConfigDict, step: int, scratch: Path, on_disk: bool) -> None:
        """`scratch` holds the validation set."""
        folder = self.folder
        self.confirm_lock()
        # At step 0, any set there was left by a start that never saved, perhaps under another config.
        if not step or not (folder / "validation/manifest.json").exists():
            stored_sets.copy_set(scratch / "validation", folder / "validation")
        workdir.record_config(folder, config)
        if step and (folder / "best.safetensors").exists():
            try:
                self.best = store.read(folder / "best.safetensors").info
            except ValueError as error:  # Without renames, a kill can cut a file short.
                warnings.warn(f"{error}; the next validation replaces it", stacklevel=2)
        direct = on_disk and isinstance(folder, Path)
        self.metrics = MetricWriter(folder, step) if direct else MetricWriter(scratch, step, folder)  # type: ignore[arg-type]
        self.stack.callback(self.metrics.close)
        self.stack.callback(self.thread.shutdown)

    def log(self, step: int, row: Mapping[str, Any], pictures: Mapping[str, np.ndarray] | None = None) -> None:
        if self.metrics.home is None:  # The row goes straight into the workdir.
            self.confirm_lock()
        self.metrics.write(step, row, pictures)
        if time.monotonic() > self.published + PUBLISH_EVERY and (not self.last or self.last.done()):
            self.published = time.monotonic()
            self._submit(self.metrics.publish)

    def save(self, phase: Phase, step: int, state: State, scores: Mapping[str, Any]) -> float:
        """Save a copy of the state on the host, and return the phase's best validation PSNR.

        Only weights with a score can become the best. The checkpoint comes last, so a kill before it repeats all this.
        """
        info = {"phase": phase.name, "step": step, **scores}
        so_far = self.best.get("val_psnr", -float("inf")) if self.best.get("phase") == phase.name else -float("inf")
        better = "val_psnr" in scores and scores["val_psnr"] >= so_far
        self.best = info if better else self.best

        def write() -> None:
            for name in ("latest", "best")[: 1 + better]:
                store.write(self.folder / f"{name}.safetensors", store.Stored(phase.model, state.weights, info))
            self.metrics.publish()
            self.confirm_lock()
            Checkpoints(self.folder, phase.name).save(step - phase.start, state)

        self._submit(write)
        return float(scores["val_psnr"] if better else so_far)

    def failed(self) -> bool:
        return bool(self.last and self.last.done() and self.last.exception())

    def finish(self) -> None:
        """Wait until all is written, and raise what went wrong."""
        self.metrics.close()
        self._submit(self.metrics.publish).result()

    def _submit(self, job: Callable[[], None]) -> Future[None]:
        """This waits for the job before. After a failure nothing more runs."""

        def if_locked() -> None:
            self.confirm_lock()
            job()

        if not (self.last and self.last.exception()):
            self.last = self.thread.submit(if_locked)
        return self.last
