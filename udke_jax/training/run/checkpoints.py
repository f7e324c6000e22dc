"""Orbax checkpoints that are whole or absent on any storage.

Orbax renames files, so it works in a temporary folder, and the result is copied with its commit file last. Every
device holds the whole state, so one host saves alone.
"""

from __future__ import annotations

import contextlib
import re
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np
import orbax.checkpoint as ocp

from udke_jax.storage import paths, versioned
from udke_jax.storage.paths import Location, copy_folder, remove_folder
from udke_jax.training.step import State

if TYPE_CHECKING:
    from collections.abc import Iterator


FORMAT, VERSION = "udke-jax-workdir", 2
KEPT = 2
_METADATA, _COMMIT = "_CHECKPOINT_METADATA", "commit_success.txt"


class Checkpoints:
    """One phase's checkpoints, numbered by that phase's own steps."""

    def __init__(self, folder: Location, phase: str) -> None:
        self.folder = folder / "checkpoints" / phase

    def begun(self) -> list[int]:
        """In order, whole or not."""
        return sorted(int(name) for name in paths.names(self.folder) if name.isdecimal())

    def latest(self) -> int:
        """0 if there is none."""
        return next(filter(self._is_whole, reversed(self.begun())), 0)

    def save(self, step: int, state: State) -> None:
        self._remove(str(step))  # What a killed run left of it.
        with _scratch() as (manager, scratch):
            manager.save(step, args=ocp.args.StandardSave(jax.tree.map(np.asarray, state._asdict())), force=True)
            if not (self.folder / "metadata").exists():
                copy_folder(scratch / "metadata", self.folder / "metadata")
            copy_folder(scratch / str(step), self.folder / str(step), last=[_METADATA, _COMMIT])
        kept = [str(number) for number in self.begun() if self._is_whole(number)][-KEPT:]
        for name in paths.names(self.folder):
            if re.fullmatch(r"\d+(\.orbax-checkpoint-tmp.*)?", name) and name not in kept:
                self._remove(name)

    def read(self, like: State) -> State:
        """The latest, as NumPy arrays."""
        step, target = self.latest(), jax.tree.map(lambda a: np.empty(a.shape, a.dtype), like._asdict())
        with _scratch() as (manager, scratch):
            copy_folder(self.folder / str(step), scratch / str(step))
            try:
                return State(**manager.restore(step, args=ocp.args.StandardRestore(target)))
            except Exception as error:  # Orbax raises plain Exception for a file that it cannot read.
                raise ValueError(
                    f"cannot read the checkpoint {self.folder / str(step)}; if it is damaged, delete it to go on from "
                    f"the one before ({str(error)[:300]})"
                ) from error

    def _is_whole(self, step: int) -> bool:
        folder = self.folder / str(step)
        if (folder / _COMMIT).exists():
            return True
        # An older Orbax wrote no commit files at all, and renamed the finished folder.
        return (folder / _METADATA).exists() and not (folder / "default" / _COMMIT).exists()

    def _remove(self, name: str) -> None:
        for marker in (_METADATA, _COMMIT):
            (self.folder / name / marker).unlink(missing_ok=True)
        remove_folder(self.folder / name)


@contextlib.contextmanager
def _scratch() -> Iterator[tuple[ocp.CheckpointManager, Path]]:
    me = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me}, barrier_sync_key_prefix=str(me))
    options = ocp.CheckpointManagerOptions(
        create=False, enable_async_checkpointing=False, multiprocessing_options=alone
    )
    with (
        tempfile.TemporaryDirectory(prefix="udke-") as scratch,
        ocp.CheckpointManager(scratch, options=options, metadata=versioned.stamp(FORMAT, VERSION, {})) as manager,
    ):
        yield manager, Path(scratch)
