"""A run's folder: its lock, its record of the config, and its model files."""

from __future__ import annotations

import contextlib
import hashlib
import json
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import platformdirs
from ml_collections import ConfigDict

from udke_jax.io import storage, versioned
from udke_jax.io.atomic import write_bytes
from udke_jax.io.lease import Lease
from udke_jax.model import store
from udke_jax.training.checkpoints import FORMAT, VERSION, Checkpoints
from udke_jax.training.config import model_config, with_defaults

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator, Sequence

    from udke_jax.io.storage import Location
    from udke_jax.training.config import Phase


@contextlib.contextmanager
def locked(folder: Location) -> Iterator[Callable[[], None]]:
    """Yields a check to make before writing, which raises if the lock has passed to another trainer."""
    lease = Lease(folder, ".lock")

    def confirm() -> None:
        if not lease.is_held():
            raise OSError(f"this trainer has lost its lock on {folder}, perhaps to another; it writes nothing more")

    with _flock(folder) as free:
        if not (free and lease.acquire()):
            raise OSError(f"another trainer is running in {folder}; stop it, or choose another workdir")
        try:
            yield confirm
        finally:
            lease.release()


@contextlib.contextmanager
def _flock(folder: Location) -> Iterator[bool]:
    """The only lock that earlier releases know. A mount may lack it, or keep it to one machine."""
    with contextlib.ExitStack() as stack:
        free = True
        if isinstance(folder, Path) and sys.platform != "win32":
            import fcntl

            folder.mkdir(parents=True, exist_ok=True)
            try:
                fcntl.flock(stack.enter_context((folder / ".lock0").open("ab")), fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                free = not isinstance(error, BlockingIOError)
        yield free


def _record(folder: Location) -> dict[str, Any] | None:
    """Of the run that the folder's checkpoints belong to."""
    phases = storage.names(folder / "checkpoints")
    if not (folder / "config.json").exists() or not any(Checkpoints(folder, phase).begun() for phase in phases):
        return None
    return versioned.read(folder / "config.json", FORMAT, VERSION)


def version_of(folder: Location) -> int:
    """A run keeps the format version that it began with, and that version's rules."""
    return int(record["format_version"]) if (record := _record(folder)) else VERSION


def own_recipe(folder: Location, config: ConfigDict) -> ConfigDict:
    """`config`, or the recorded one if the run began when the shipped recipes and names meant the plain model."""
    record = _record(folder) if config.get("model", {}).get("parametrisation") == "photo" else None
    if not record or record["format_version"] > 1:
        return config
    recorded = with_defaults(ConfigDict(_with_tuples(record["config"])))
    if (recorded.model.variant, recorded.model.scale) != (config.model.variant, config.model.scale):
        return config
    recorded.max_minutes = config.get("max_minutes", 0.0)
    warnings.warn(f"{folder} keeps the recipe that it began with; today's needs a new workdir", stacklevel=2)
    return recorded


def settle(folder: Location, config: ConfigDict) -> ConfigDict:
    """A copy with every field, and with the parametrisation named, so that the record will hold it."""
    config, record = with_defaults(own_recipe(folder, config)), _record(folder)
    if record and config.model.parametrisation == "auto":
        config.model.parametrisation = record["config"]["model"].get("parametrisation", "plain")
    config.model.parametrisation = model_config(config).parametrisation
    return config


def check_config(folder: Location, config: ConfigDict) -> list[str]:
    """Refuse a config that the folder's checkpoints do not fit. Return what else changed since the last run."""
    if not (record := _record(folder)):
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


def _with_tuples(value: Any) -> Any:
    """JSON made lists of them, which flags cannot override."""
    if isinstance(value, dict):
        return {key: _with_tuples(inner) for key, inner in value.items()}
    return tuple(value) if isinstance(value, list) else value


def _flatten(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        flat |= _flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def progress(folder: Location, phases: Sequence[Phase]) -> list[int]:
    """How many steps of each phase are saved."""
    return [Checkpoints(folder, phase.name).latest() for phase in phases]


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


def export(folder: Location, stored: store.Stored) -> float:
    """Write `latest.safetensors`, and `best.safetensors` if it is the phase's best. Return the best score."""
    store.write(folder / "latest.safetensors", stored)
    best, score = folder / "best.safetensors", stored.info.get("val_psnr", 0)
    try:
        old = store.read(best).info if best.exists() else {}
    except ValueError as error:  # Without renames, a kill can cut a file short.
        warnings.warn(f"{error}; replacing it", stacklevel=2)
        old = {}
    if old.get("phase") == stored.info["phase"] and old.get("val_psnr", 0) > score:
        return float(old["val_psnr"])
    store.write(best, stored)
    return float(score)
