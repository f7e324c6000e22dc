"""A run's folder: whose it is, its lock, and its record of the config."""

from __future__ import annotations

import contextlib
import hashlib
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import platformdirs
from ml_collections import ConfigDict

from udke_jax.legacy.workdir import flock, follow_shipped, own_recipe
from udke_jax.storage import paths, versioned
from udke_jax.storage.lease import Lease
from udke_jax.storage.paths import write_bytes
from udke_jax.training.config import model_config, with_defaults
from udke_jax.training.run.checkpoints import FORMAT, VERSION, Checkpoints

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator, Sequence

    from udke_jax.storage.paths import Location
    from udke_jax.training.config import Phase


_NAMES = ("config.json", "metrics.jsonl", "best.safetensors", "latest.safetensors")
_FOLDERS = ("checkpoints", "tensorboard", "validation", "cache")


def is_claimed(folder: Location) -> bool:
    return versioned.is_ours(folder / "config.json", FORMAT)


def refuse_foreign(folder: Location, config: ConfigDict) -> None:
    """A folder becomes a workdir only if nothing in it has a name that a run writes to."""
    if is_claimed(folder):
        return
    present = {name.casefold() for name in paths.names(folder)} - ({"cache"} if config.data.cache else set())
    if clashes := [name for name in (*_NAMES, *_FOLDERS) if name in present]:
        raise FileExistsError(
            f"{folder} is no run's workdir, but has {', '.join(clashes)}, which a run would write to; choose a new or "
            "empty folder"
        )


@contextlib.contextmanager
def locked(folder: Location) -> Iterator[Callable[[], None]]:
    """Yields a check to make before writing, which raises if the lock has passed to another trainer."""
    lease = Lease(folder, ".lock")

    def confirm() -> None:
        if not lease.is_held():
            raise OSError(f"this trainer has lost its lock on {folder}, perhaps to another; it writes nothing more")

    with flock(folder) as free:
        if not (free and lease.acquire()):
            raise OSError(f"another trainer is running in {folder}; stop it, or choose another workdir")
        try:
            yield confirm
        finally:
            lease.release()


def stored_record(folder: Location) -> dict[str, Any] | None:
    """Of the run that the folder's checkpoints belong to."""
    phases = paths.names(folder / "checkpoints")
    if not (folder / "config.json").exists() or not any(Checkpoints(folder, phase).begun() for phase in phases):
        return None
    return versioned.read(folder / "config.json", FORMAT, VERSION)


def version_of(folder: Location) -> int:
    """A run keeps the format version that it began with, and that version's rules."""
    return int(record["format_version"]) if (record := stored_record(folder)) else VERSION


def resolve_config(folder: Location, config: ConfigDict) -> ConfigDict:
    """A copy with every field, and with the parametrisation named, so that the record will hold it."""
    record = stored_record(folder)
    config = with_defaults(own_recipe(folder, record, config))
    follow_shipped(record, config)
    if record and config.model.parametrisation == "auto":
        config.model.parametrisation = record["config"]["model"].get("parametrisation", "plain")
    config.model.parametrisation = model_config(config).parametrisation
    return config


def check_config(folder: Location, config: ConfigDict) -> list[str]:
    """Refuse a config that the folder's checkpoints do not fit. Return what else changed since the last run."""
    if not (record := stored_record(folder)):
        return []
    old = {"model.parametrisation": "plain", **_flatten(record["config"])}
    new = _flatten(json.loads(config.to_json()))
    if new.get("model.parametrisation") == "auto":  # It stands for the run's own.
        del new["model.parametrisation"]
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


def record_config(folder: Location, config: ConfigDict) -> None:
    content = versioned.stamp(FORMAT, version_of(folder), {"config": json.loads(config.to_json())})
    path, text = folder / "config.json", json.dumps(content, indent=1).encode()
    if not path.exists() or path.read_bytes() != text:
        write_bytes(path, text)


def _flatten(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        flat |= _flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def progress(folder: Location, phases: Sequence[Phase], init_step: int = 0) -> list[int]:
    """How many steps of each phase are saved, or were taken before the export that the run starts from."""
    if init_step >= phases[-1].end and not stored_record(folder):
        raise ValueError(f"init_step is {init_step}, but the recipe ends at step {phases[-1].end}; raise train.steps")
    before = [min(max(init_step - phase.start, 0), phase.train.steps) for phase in phases]
    return [Checkpoints(folder, phase.name).latest() or steps for phase, steps in zip(phases, before, strict=True)]


def position(phases: Sequence[Phase], done: Sequence[int]) -> tuple[int, int]:
    """The index of the phase that holds the latest checkpoint, and that checkpoint's step in the whole run."""
    current = max((index for index, steps in enumerate(done) if steps), default=0)
    return current, phases[current].start + done[current]


def photo_cache(folder: Location, on_disk: bool) -> Path:
    """Where decoded photos stay until the run ends. They are mapped into memory, so they need a disk."""
    if on_disk and isinstance(folder, Path):
        return folder / "cache"
    name = str(folder.resolve() if isinstance(folder, Path) else folder)
    return platformdirs.user_cache_path("udke-jax") / "photos" / hashlib.sha256(ascii(name).encode()).hexdigest()[:16]
