"""All that a run leaves in its workdir. Only the first host has one of these."""

from __future__ import annotations

import tempfile
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

from udke_jax.io import storage
from udke_jax.model import store
from udke_jax.model.weights import assemble
from udke_jax.training import workdir
from udke_jax.training.background import Background
from udke_jax.training.checkpoints import Checkpoints
from udke_jax.training.journal import Journal
from udke_jax.training.validation import kept_validator

if TYPE_CHECKING:
    from collections.abc import Callable, Mapping, Sequence
    from contextlib import ExitStack

    from ml_collections import ConfigDict

    from udke_jax.data.pipeline import Cached
    from udke_jax.data.pool import Kernel
    from udke_jax.training.config import Phase
    from udke_jax.training.step import State
    from udke_jax.training.watch import Watch

PUBLISH_EVERY = 60.0  # Seconds between copies of the journal to a bucket, besides those at each save.


class Records:
    def __init__(self, folder: storage.Location, watch: Watch, stack: ExitStack) -> None:
        """Lock the workdir. The lock, and all that `begin` opens, last until `stack` is closed."""
        self.folder, self.watch, self.stack = folder, watch, stack
        self.confirm_lock = stack.enter_context(workdir.locked(folder))
        self.scores: dict[str, float] = {}  # Of the latest validation.
        self.writer, self.published = Background(), time.monotonic()

    def begin(
        self, config: ConfigDict, step: int, held: Sequence[Cached], kernels: Mapping[str, Kernel], on_disk: bool
    ) -> None:
        folder, scratch = self.folder, Path(self.stack.enter_context(tempfile.TemporaryDirectory(prefix="udke-")))
        self.confirm_lock()
        if not step:  # Left by a start that never saved, perhaps under another config.
            (folder / "validation/manifest.json").unlink(missing_ok=True)
            storage.remove_folder(folder / "validation")
        self.validate = kept_validator(folder / "validation", scratch / "validation", held, kernels, config)
        workdir.record_config(folder, config)
        self.journal = Journal(folder, step) if on_disk and isinstance(folder, Path) else Journal(scratch, step, folder)
        self.stack.callback(self.journal.close)
        self.stack.callback(self.writer.close)

    def log(self, step: int, row: Mapping[str, Any]) -> None:
        self._note(step, row)
        if time.monotonic() > self.published + PUBLISH_EVERY and not self.writer.busy():
            self.published = time.monotonic()
            self._write(self.journal.publish)

    def save(self, phase: Phase, step: int, state: State, validate: bool) -> None:
        """`state` is a copy on the host. Its checkpoint comes last: if the run dies before it, all this is repeated."""
        stored = store.Stored(phase.model, state.weights, {"phase": phase.name, "step": step})
        scores: dict[str, float] = {}
        if validate:
            scores, pictures = self.validate(assemble(phase.model, state.weights))
            self._note(step, {"phase": phase.name, **scores}, pictures)
            self.scores = scores

        def write() -> None:
            if validate:
                best = workdir.export(self.folder, stored._replace(info=stored.info | scores))
                self.watch.see_validation(scores.get("val_psnr", 0), best)
            else:  # A stop must be quick, and must not give `best` a candidate that an unbroken run lacks.
                store.write(self.folder / "latest.safetensors", stored)
            self.journal.publish()
            self.confirm_lock()
            Checkpoints(self.folder, phase.name).save(step - phase.start, state)

        self._write(write)

    def finish(self) -> None:
        """Wait until all is written, and raise what went wrong."""
        self.journal.close()
        self._write(self.journal.publish)
        self.writer.finish()

    def _note(self, *entry: Any) -> None:
        if self.journal.home is None:  # The row goes straight into the workdir.
            self.confirm_lock()
        self.journal.write(*entry)

    def _write(self, job: Callable[[], None]) -> None:
        def if_locked() -> None:
            self.confirm_lock()
            job()

        self.writer.submit(if_locked)
