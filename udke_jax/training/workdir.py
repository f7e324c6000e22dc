"""A run's folder: its record of the config, how far the run has come, and its lock."""

import contextlib
import dataclasses
import json
import secrets
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from udke_jax.errors import require
from udke_jax.model.weights import config_of, parts_of
from udke_jax.storage import paths, versioned
from udke_jax.storage.paths import Location
from udke_jax.training.config import (
    Parts,
    Phase,
    base_config,
    flattened,
    model_config,
    phases_of,
    unread_fields,
    with_defaults,
)

FORMAT, VERSION = "udke-jax-workdir", 3
METADATA, COMMIT = "_CHECKPOINT_METADATA", "commit_success.txt"  # The last two files of a checkpoint.
RENEWAL, EXPIRY = 10.0, 60.0  # Of the lock on a bucket, in seconds.
_MODELS = ("best.safetensors", "latest.safetensors")
_NAMES = ("config.json", "metrics.jsonl", *_MODELS, "checkpoints", "tensorboard", "validation")
# These change how a run is carried out, and not what it gives.
_INCIDENTAL = ("max_minutes", "log_every", "patience", "data.cache", ".remat", ".accumulate")


class Record(NamedTuple):
    """What config.json holds."""

    config: ConfigDict
    parts: dict[str, str]  # The name of each that the user gave.
    batches: dict[str, int]  # By phase, as they ran.

    def write(self, folder: Location) -> None:
        content = self._asdict() | {"config": json.loads(self.config.to_json())}
        paths.write_text(folder / "config.json", json.dumps(versioned.stamp(FORMAT, VERSION, content), indent=1))


def read_record(folder: Location) -> Record | None:
    path = folder / "config.json"
    if not versioned.is_ours(path, FORMAT):
        return None
    content = versioned.read(path, FORMAT, VERSION)
    try:
        return _migrated(content)
    except (KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(
            f"{path} is damaged ({error!r}); restore it, or name its folder as a new run's init"
        ) from error


def _migrated(content: dict[str, Any]) -> Record:
    """The record of any release, in today's terms."""
    stored = flattened(content["config"])
    config = base_config()
    earlier = int(content["format_version"]) < 3
    known = flattened(config)
    for name, value in {"model.parametrisation": "plain", **stored}.items():
        if not earlier or name in known or name.startswith("pretrain."):  # Earlier releases ignored any other.
            _set(config, name, value)
    if earlier:
        if config.camera.simulation == "plain" and config.camera.finish_share:  # The first model of a camera.
            config.camera.simulation = "photos"
        for name, default, _ in list(unread_fields(config, config.train)):
            _set(config, name, default)
    return Record(config, dict(content.get("parts", {})), dict(content.get("batches", {})))


def _set(config: ConfigDict, name: str, value: Any) -> None:
    *sections, field = name.split(".")
    for section in sections:
        if section not in config:
            config[section] = ConfigDict()
        config = config[section]
    config[field] = value


def checkpoints(folder: Location) -> dict[int, bool]:
    """For each step that one phase has begun to save, in order, whether its checkpoint is whole."""

    def is_whole(path: Location) -> bool:
        # An older Orbax wrote no commit files at all, and renamed the finished folder.
        return (path / COMMIT).exists() or ((path / METADATA).exists() and not (path / "default" / COMMIT).exists())

    steps = sorted(int(name) for name in paths.names(folder) if name.isdecimal())
    return {step: is_whole(folder / str(step)) for step in steps}


def saved_step(folder: Location, phase: str) -> int:
    """The phase's own step at its latest whole checkpoint, or 0."""
    return max((step for step, whole in checkpoints(folder / "checkpoints" / phase).items() if whole), default=0)


@dataclasses.dataclass
class Plan:
    """What a start of a run will do."""

    record: Record
    phases: list[Phase]
    done: list[int]  # Each phase's steps that are saved, or that came before the export which the run starts from.
    changes: dict[str, str]  # By field, since the last start.

    @property
    def current(self) -> int:
        return max((index for index, steps in enumerate(self.done) if steps), default=0)

    @property
    def step(self) -> int:
        return self.phases[self.current].start + self.done[self.current]

    @property
    def finished(self) -> bool:
        return self.done[-1] >= self.phases[-1].train.steps


def plan(folder: Location, config: ConfigDict, parts: Parts, devices: int) -> Plan:
    """Check the config and the parts against the run in the folder, if there is one. It writes nothing."""
    config = with_defaults(config)
    record = read_record(folder)
    begun = any(checkpoints(folder / "checkpoints" / phase) for phase in paths.names(folder / "checkpoints"))
    if not (record and begun):
        # A start that never saved is simply repeated.
        _require_free(folder, config, claimed=bool(record))
        record = None
    if record and record.parts.keys() != parts.names().keys():
        raise ValueError(
            f"{folder} holds a run that was given {_listed(record.parts)}, and this one has {_listed(parts.names())}; "
            "pass the same to udke.train, or name their file with --parts"
        )
    if parts.model is not None:
        config.model.update({k: v for k, v in vars(config_of(parts.model)).items() if k in config.model})
    elif record and config.model.parametrisation == "auto":
        config.model.parametrisation = record.config.model.parametrisation
    changes = _changes(folder, record, config, parts) if record else {}
    model = model_config(config)
    config.model.parametrisation = model.parametrisation
    if parts.model is None:
        parts_of(model)
    batches = record.batches if record and not any(name.endswith(".batch") for name in changes) else {}

    phases = phases_of(config, 1, parts, batches)
    done = [saved_step(folder, p.name) or min(max(config.init_step - p.start, 0), p.train.steps) for p in phases]
    if done[-1] < phases[-1].train.steps:
        phases = phases_of(config, devices, parts, batches)
    elif not record:
        raise ValueError(f"init_step is {config.init_step}, but the recipe ends at {phases[-1].end}; raise train.steps")
    elif ignored := [text for name, text in changes.items() if not name.endswith(_INCIDENTAL)]:
        raise ValueError(
            f"{folder} holds a finished run of another config: {'; '.join(ignored)}. Choose a new workdir, or raise "
            "train.steps to go on with these settings"
        )
    return Plan(Record(config, parts.names(), {p.name: p.train.batch for p in phases}), phases, done, changes)


def _listed(parts: dict[str, str]) -> str:
    return " and ".join(f"{role}={name}" for role, name in parts.items()) or "no model, loss or simulate of your own"


def _changes(folder: Location, record: Record, config: ConfigDict, parts: Parts) -> dict[str, str]:
    """Those that the checkpoints do not fit are refused."""
    old = flattened(record.config) | record.parts
    new = flattened(json.loads(config.to_json())) | parts.names()
    names = [name for name in old | new if old.get(name) != new.get(name)]
    changes = {name: f"{name} was {old.get(name)!r} and is now {new.get(name)!r}" for name in names}
    structural = (".stages", ".optimiser", ".learn")
    fixed = [
        name
        for name in names
        if name.startswith("model.") or (name.endswith(structural) and name in old and name in new)
    ]
    if fixed:
        raise ValueError(
            f"{folder} holds a run of another model config: {'; '.join(changes[name] for name in fixed)}. Leave out "
            "--config to resume it with its own, or choose a new workdir, which --config.init can start from this one"
        )
    for name in ("init", "data.validation"):
        if name in changes and new[name]:
            raise ValueError(
                f"{changes[name]}, but it acts only at a run's first start. Leave out --config to resume {folder} "
                "as it began, or choose a new workdir"
            )
    return changes


def _require_free(folder: Location, config: ConfigDict, claimed: bool) -> None:
    """A new run replaces nothing. After a start that `claimed` the folder and never saved, only models count."""
    names = _MODELS if claimed else (*_NAMES, *([] if config.data.cache else ["cache"]))
    present = {name.casefold() for name in paths.names(folder)}
    if clashes := [name for name in names if name in present]:
        raise FileExistsError(
            f"{folder} holds no run that can be resumed, but has {', '.join(clashes)}, which a run would write to; "
            "choose a new or empty folder"
        )


@contextlib.contextmanager
def locked(folder: Location) -> Iterator[Callable[[], None]]:
    """Yields a check to make before writing, which raises if the folder has passed to another trainer.

    No library locks a bucket. There the holder keeps rewriting a file, and one that has stood still is abandoned.
    """
    owner = folder / ".lock.owner"
    token = secrets.token_hex(8)
    released = threading.Event()

    def holder() -> str:
        with contextlib.suppress(FileNotFoundError):
            return owner.read_bytes().decode(errors="replace")
        return ""

    def confirm() -> None:
        if not holder().startswith(token):
            raise OSError(f"this trainer has lost its lock on {folder}, perhaps to another; it writes nothing more")

    def renew() -> None:
        while not released.wait(RENEWAL):
            with contextlib.suppress(OSError):  # A passing fault is tried again.
                confirm()
                paths.write_text(owner, f"{token} {time.time()}")

    filelock = require("filelock", "train")
    with contextlib.ExitStack() as stack:
        try:
            if isinstance(folder, Path):
                stack.enter_context(filelock.FileLock(folder / ".lock0", timeout=0))
            elif before := holder():
                warnings.warn(f"{folder} is locked; waiting up to {EXPIRY:g} s for a sign of its holder", stacklevel=2)
                deadline = time.monotonic() + EXPIRY
                while holder() == before and time.monotonic() < deadline:
                    time.sleep(RENEWAL / 10)
                if holder() not in (before, ""):
                    raise filelock.Timeout(str(owner))
        except filelock.Timeout:
            raise OSError(f"another trainer is running in {folder}; stop it, or choose another workdir") from None
        paths.write_text(owner, token)
        renewer = threading.Thread(target=renew, daemon=True)
        renewer.start()
        try:
            yield confirm
        finally:
            released.set()
            renewer.join()
            with contextlib.suppress(OSError):
                confirm()
                owner.unlink()
