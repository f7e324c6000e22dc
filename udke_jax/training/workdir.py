"""A run's folder: its lock, its record of the config, and its checkpoints."""

from __future__ import annotations

import contextlib
import json
from typing import TYPE_CHECKING, Any

import filelock
import jax
import orbax.checkpoint as ocp
from jax.sharding import Mesh, NamedSharding

from udke_jax.io import versioned
from udke_jax.io.atomic import write_text
from udke_jax.model import store
from udke_jax.training.config import model_config, with_defaults
from udke_jax.training.step import EVERYWHERE, State

if TYPE_CHECKING:
    from collections.abc import Iterator
    from pathlib import Path

    from ml_collections import ConfigDict

FORMAT, VERSION = "udke-jax-workdir", 2


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system releases the lock when its process dies, however it dies."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / f".lock{jax.process_index()}", blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise OSError(f"another trainer is running in {folder}; stop it, or choose another workdir") from None
    try:
        yield
    finally:
        lock.release()


def _record(folder: Path) -> dict[str, Any] | None:
    """Of the run that the folder's checkpoints belong to."""
    if not (folder / "config.json").exists() or not any(folder.glob("checkpoints/*/[0-9]*")):
        return None
    return versioned.read(folder / "config.json", FORMAT, VERSION)


def version_of(folder: Path) -> int:
    """A run keeps the format version that it began with, and that version's rules."""
    return int(record["format_version"]) if (record := _record(folder)) else VERSION


def settle(folder: Path, config: ConfigDict) -> ConfigDict:
    """A copy with every field, and with the parametrisation named, so that the record will hold it."""
    config, record = with_defaults(config), _record(folder)
    if record and config.model.parametrisation == "auto":
        config.model.parametrisation = record["config"]["model"].get("parametrisation", "plain")
    config.model.parametrisation = model_config(config).parametrisation
    return config


def check_config(folder: Path, config: ConfigDict) -> list[str]:
    """Refuse a config that the folder's checkpoints do not fit. Return what else changed since the last run."""
    if not (record := _record(folder)):
        return []
    old = {"model.parametrisation": "plain", **_flatten(record["config"])}
    new = _flatten(json.loads(settle(folder, config).to_json()))
    changes = {
        key: f"{key} was {old[key]!r} and is now {new[key]!r}" for key in new if old.get(key, new[key]) != new[key]
    }
    fixed = [key for key in changes if key.startswith("model.") or key.endswith((".stages", ".optimiser", ".learn"))]
    if fixed:
        raise ValueError(
            f"{folder} holds a run of another model config: {'; '.join(changes[key] for key in fixed)}. "
            "Choose a new workdir; --config.init can start it from this one"
        )
    return list(changes.values())


def record_config(folder: Path, config: ConfigDict) -> None:
    content = versioned.stamp(FORMAT, version_of(folder), {"config": json.loads(config.to_json())})
    write_text(folder / "config.json", json.dumps(content, indent=1))


def _flatten(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        flat |= _flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def export(folder: Path, stored: store.Stored) -> float:
    """Write `latest.safetensors`, and `best.safetensors` if it is the phase's best. Return the best score."""
    store.write(folder / "latest.safetensors", stored)
    best, score = folder / "best.safetensors", stored.info.get("val_psnr", 0)
    if (
        best.exists()
        and (old := store.read(best).info)["phase"] == stored.info["phase"]
        and old.get("val_psnr", 0) > score
    ):
        return float(old["val_psnr"])
    store.write(best, stored)
    return float(score)


class Checkpoints:
    """One phase's Orbax checkpoints, numbered by that phase's own steps. Each appears whole or not at all."""

    def __init__(self, folder: Path, phase: str) -> None:
        self.folder = folder.resolve() / "checkpoints" / phase

    def latest(self) -> int:
        """0 if there is none."""
        return max((int(path.name) for path in self.folder.glob("*") if path.name.isdigit()), default=0)

    def _manager(self) -> ocp.CheckpointManager:
        options = ocp.CheckpointManagerOptions(
            max_to_keep=2, cleanup_tmp_directories=True, enable_async_checkpointing=False
        )
        return ocp.CheckpointManager(self.folder, options=options, metadata=versioned.stamp(FORMAT, VERSION, {}))

    def save(self, step: int, state: State) -> None:
        with self._manager() as manager:
            manager.save(step, args=ocp.args.StandardSave(state._asdict()), force=True)

    def restore(self, like: State, mesh: Mesh) -> State:
        """Onto this mesh, whatever the device count was when it was saved."""
        sharding = NamedSharding(mesh, EVERYWHERE)
        target = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), like._asdict())
        with self._manager() as manager:
            return State(**manager.restore(self.latest(), args=ocp.args.StandardRestore(target)))
