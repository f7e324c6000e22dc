"""`udke train --check`: the start of a run, without a step taken or anything written to the workdir."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from udke_jax.data.tfds import tensorflow
from udke_jax.errors import require
from udke_jax.training import dataset, loop, validation
from udke_jax.training.config import phases_of
from udke_jax.training.run import hosts, workdir
from udke_jax.training.step import crop_side, make_mesh

if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    from ml_collections import ConfigDict

    from udke_jax.storage.paths import Location


def check(config: ConfigDict, folder: Location, devices: Sequence[Any], tell: Callable[[str], None]) -> None:
    """Tell each finding as it is made, and raise what the run would fail with."""
    with hosts.together(), tempfile.TemporaryDirectory(prefix="udke-") as scratch:
        tensorflow()
        require("tensorboardX", "train")
        config, mesh = workdir.resolve_config(folder, config), make_mesh(devices)
        phases = phases_of(config, mesh.size)
        tell(f"devices: {mesh.size} x {devices[0].device_kind}")
        changes, done = workdir.check_config(folder, config), workdir.progress(folder, phases, config.init_step)
        current, step = workdir.position(phases, done)
        workdir.refuse_foreign(folder, config)
        for place in (folder, dataset.named_cache(config.data)):
            _require_writable(place)
        loop.start(config, folder, phases[current])
        tell("; ".join([f"workdir: at step {step} of {phases[-1].end}", *changes]))

        side, kept = max(crop_side(phase, config.camera) for phase in phases), folder / "validation" if step else None
        crop = max(side + side % 2, validation.SIDE)  # The whole of a large set could fill the disk.
        data = dataset.gather(config, side, Path(scratch), Path(scratch) / "validation", kept, crop)
        tell(f"data: {data.description}, {len(data.kernels)} kernels from pools")
    hosts.require_same("the number of training photos", len(data.photos))

    faults = []
    for phase in phases[current:]:
        with hosts.together():
            try:
                _, finding = loop.compile_step(config, phase, mesh, len(data.kernels))
            except MemoryError as error:
                finding = "does not fit"
                faults.append(str(error))
        tell(f"phase {phase.name}, batch {phase.train.batch}: {finding}")
    with hosts.together():
        if faults:
            raise MemoryError(". And ".join(faults))
    tell("ready to train")


def _require_writable(folder: Location | None) -> None:
    """Only a write would show this of a bucket."""
    if isinstance(folder, Path):
        nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
            raise PermissionError(f"cannot write to {folder}: {nearest} is not a writable folder; choose another")
