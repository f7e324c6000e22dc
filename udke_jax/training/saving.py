"""All that a run writes into its workdir: metrics, models, and Orbax checkpoints. Only the first host writes.

Orbax works in a temporary folder, and the result is copied with its commit file last. By itself it renames folders,
which mounts refuse, and reaches gs:// through TensorFlow, with other credentials and errors than the other files.
"""

import contextlib
import json
import math
import re
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from udke_jax.errors import require
from udke_jax.imagefiles.picture import from_float, to_rgb
from udke_jax.model import store
from udke_jax.storage import paths
from udke_jax.storage.paths import Location
from udke_jax.training.config import Phase
from udke_jax.training.step import State
from udke_jax.training.workdir import COMMIT, METADATA, Plan, checkpoints

KEPT = 2  # Checkpoints of each phase.
ROW_VERSION = 1
PUBLISH_EVERY = 60.0  # Seconds between copies of the metrics to a bucket, besides those at each save.


def save_checkpoint(folder: Location, step: int, state: State, before_commit: Callable[[], None]) -> None:
    """Into one phase's folder. It counts only if `before_commit` has succeeded too."""
    _remove(folder / str(step))  # What a killed run left of it.
    with _manager() as (manager, scratch):
        manager.save(step, args=ocp.args.StandardSave(jax.tree.map(np.asarray, state._asdict())), force=True)
        (scratch / str(step) / COMMIT).unlink(missing_ok=True)
        (scratch / str(step) / "default" / COMMIT).touch()  # Without this one, a folder needs no commit to count.
        paths.copy_folder(scratch / str(step), folder / str(step), last=[METADATA])
    before_commit()
    paths.write_bytes(folder / str(step) / COMMIT, b"")
    kept = [str(number) for number, whole in checkpoints(folder).items() if whole][-KEPT:]
    for name in paths.names(folder):
        if re.fullmatch(r"\d+(\.orbax-checkpoint-tmp.*)?", name) and name not in kept:
            _remove(folder / name)


def read_checkpoint(folder: Location, step: int, like: State) -> State:
    """As NumPy arrays."""
    target = jax.tree.map(lambda a: np.empty(a.shape, a.dtype), like._asdict())
    with _manager() as (manager, scratch):
        paths.copy_folder(folder / str(step), scratch / str(step))
        try:
            return State(**manager.restore(step, args=ocp.args.StandardRestore(target)))
        except Exception as error:  # Orbax raises plain Exception for a file that it cannot read.
            raise ValueError(
                f"cannot read the checkpoint {folder / str(step)}. Give the model that it came from, frozen alike; "
                f"if it is damaged, delete it to go on from the one before ({str(error)[:300]})"
            ) from error


def _remove(checkpoint: Location) -> None:
    for marker in (METADATA, COMMIT):
        (checkpoint / marker).unlink(missing_ok=True)
    paths.remove_folder(checkpoint)


@contextlib.contextmanager
def _manager() -> Iterator[tuple[ocp.CheckpointManager, Path]]:
    """Every device holds the whole state, so one host saves alone."""
    me = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me}, barrier_sync_key_prefix=str(me))
    options = ocp.CheckpointManagerOptions(
        create=False, enable_async_checkpointing=False, multiprocessing_options=alone
    )
    with (
        tempfile.TemporaryDirectory(prefix="udke-") as scratch,
        ocp.CheckpointManager(scratch, options=options) as manager,
    ):
        yield manager, Path(scratch)


class Writer:
    """Files are written while training goes on, one job at a time, so slow storage cannot fill the memory."""

    def __init__(self, folder: Location, plan: Plan, scratch: Path, confirm_lock: Callable[[], None]) -> None:
        """`scratch` holds the validation set. Rows past the checkpoint are dropped, as their steps are taken again."""
        self.folder = folder
        self.confirm_lock = confirm_lock
        self.thread = ThreadPoolExecutor(1, "udke-writer")
        self.last: Future[None] | None = None
        self.published = time.monotonic()
        confirm_lock()
        # At step 0, any set there was left by a start that never saved, perhaps under another config.
        if not plan.step or not (folder / "validation/manifest.json").exists():
            paths.copy_folder(scratch / "validation", folder / "validation", last=["manifest.json"])
        plan.record.write(folder)
        best = folder / "best.safetensors"
        self.best = store.read(best, plan.phases[0].parts.model).info if plan.step and best.exists() else {}

        # A bucket cannot be appended to, so its logs are kept on a disk and copied there.
        self.logs = folder if isinstance(folder, Path) else scratch / "logs"
        earlier = (folder / "metrics.jsonl").read_bytes() if (folder / "metrics.jsonl").exists() else b""
        rows = re.finditer(rb'(?m)^\{"step": (\d+),.*\}\r?\n', earlier)
        kept = [row[0] for row in rows if int(row[1]) <= plan.step]
        paths.write_bytes(self.logs / "metrics.jsonl", b"".join(kept))
        tensorboard = require("tensorboardX", "train")
        self.board = tensorboard.SummaryWriter(str(self.logs / "tensorboard"), purge_step=plan.step + 1)

    def log(self, step: int, row: Mapping[str, Any], pictures: Mapping[str, np.ndarray] | None = None) -> None:
        if self.logs == self.folder:
            self.confirm_lock()
        row = {key: value for key, value in row.items() if isinstance(value, str) or math.isfinite(value)}
        with (self.logs / "metrics.jsonl").open("a") as file:
            file.write(json.dumps({"step": step, **row, "format_version": ROW_VERSION}) + "\n")
        for key, value in row.items():
            if not isinstance(value, str):
                self.board.add_scalar(key, value, step)
        for key, picture in (pictures or {}).items():
            self.board.add_image(key, from_float(to_rgb(picture), np.uint8), step, dataformats="HWC")
        if time.monotonic() > self.published + PUBLISH_EVERY and (not self.last or self.last.done()):
            self.published = time.monotonic()
            self._submit(self._try_publishing)

    def save(self, phase: Phase, step: int, state: State, scores: Mapping[str, Any]) -> float:
        """Save a copy of the state on the host, and return the phase's best validation PSNR.

        Only weights with a score can become the best. The commit comes last, so a kill before it repeats all this.
        """
        info = {"phase": phase.name, "step": step, **scores}
        so_far = self.best.get("val_psnr", -math.inf) if self.best.get("phase") == phase.name else -math.inf
        better = "val_psnr" in scores and scores["val_psnr"] >= so_far
        if better:
            self.best = info

        def write_models() -> None:
            self.confirm_lock()
            for name in ("latest", "best")[: 1 + better]:
                store.write(self.folder / f"{name}.safetensors", store.Stored(phase.model, state.weights, info))
            self._try_publishing()

        folder = self.folder / "checkpoints" / phase.name
        self._submit(lambda: save_checkpoint(folder, step - phase.start, state, write_models))
        return float(scores["val_psnr"] if better else so_far)

    def failed(self) -> bool:
        return bool(self.last and self.last.done() and self.last.exception())

    def finish(self) -> None:
        """Wait until all is written, and raise what went wrong."""
        self.board.close()
        self._submit(self._publish).result()

    def close(self) -> None:
        self.thread.shutdown()
        self.board.close()

    def _publish(self) -> None:
        if self.logs != self.folder:
            paths.copy_folder(self.logs, self.folder)

    def _try_publishing(self) -> None:
        """The next copy holds all that this one would have, so its failure must not end the run."""
        try:
            self._publish()
        except OSError as error:
            warnings.warn(f"the metrics were not copied this time: {error}", stacklevel=2)

    def _submit(self, job: Callable[[], None]) -> Future[None]:
        """This waits for the job before. After a failure nothing more runs."""

        def if_locked() -> None:
            self.confirm_lock()
            job()

        if not (self.last and self.last.exception()):
            self.last = self.thread.submit(if_locked)
        return self.last
