"""What the hosts of one run must agree on. Every host calls these in the same order."""

from __future__ import annotations

import contextlib
import json
import secrets
import time
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from udke_jax.storage import paths
from udke_jax.storage.paths import Location

if TYPE_CHECKING:
    from collections.abc import Iterator


SHARING_WAIT = 15.0  # Seconds in which a new file must reach the other hosts.
_BYTES = 4096


def gather(value: Any) -> list[Any]:
    """Each host's value, which must be short as JSON."""
    if jax.process_count() == 1:
        return [value]
    rows = multihost_utils.process_allgather(np.frombuffer(json.dumps(value).encode().ljust(_BYTES), np.uint8))
    return [json.loads(row.tobytes()) for row in rows]


@contextlib.contextmanager
def together() -> Iterator[None]:
    """An error on one host ends them all with its cause. The others would wait for that host for good."""
    try:
        yield
    except Exception as error:
        gather((str(error) or type(error).__name__)[: _BYTES // 13])  # JSON may take 12 bytes for a character.
        raise
    for index, message in enumerate(gather("")):
        if message:
            raise OSError(f"process {index} failed: {message}")


def require_same(what: str, value: Any) -> None:
    values = gather(value)
    for index, other in enumerate(values):
        if other != values[0]:
            raise ValueError(f"the hosts disagree on {what}: process 0 has {values[0]}, and process {index} {other}")


def require_shared(folder: Location) -> None:
    """Each host reads the checkpoints when a run resumes, and the first may be another machine by then."""
    if jax.process_count() == 1:
        return
    leader, name = jax.process_index() == 0, f".shared-{gather(secrets.token_hex(8))[0]}"
    with together():
        if leader:
            paths.create(folder / name, b"")
    with together():
        deadline = time.monotonic() + SHARING_WAIT
        while not (seen := name in paths.names(folder)) and time.monotonic() < deadline:
            time.sleep(0.5)
    blind = [str(index) for index, sees in enumerate(gather(seen)) if not sees]
    if leader:
        (folder / name).unlink(missing_ok=True)
    if blind:
        raise OSError(
            f"the hosts do not share the workdir {folder}: process {', '.join(blind)} cannot see what process 0 "
            "writes. Use a gs:// workdir, or a file system that every host mounts"
        )
