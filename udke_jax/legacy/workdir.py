"""The rules for runs and configs from when the workdir's format or the shipped models were different."""

from __future__ import annotations

import contextlib
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ml_collections import ConfigDict

from udke_jax.model import store
from udke_jax.training.config import with_defaults

if TYPE_CHECKING:
    from collections.abc import Iterator

    from udke_jax.storage.paths import Location


_SHIPPED = ("compact_x2", "compact_x3", "compact_x4")


@contextlib.contextmanager
def flock(folder: Location) -> Iterator[bool]:
    """The only lock that the first release knows. A mount may lack it, or keep it to one machine."""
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


def own_recipe(folder: Location, record: dict[str, Any] | None, config: ConfigDict) -> ConfigDict:
    """`config`, or the recorded one if the run began when the shipped recipes and names meant an earlier model."""
    if not record:
        return config
    then, now = (c.get("model", {}).get("parametrisation", "plain") for c in (record["config"], config))
    renamed = now == "staged" != then and config.get("init") == record["config"].get("init") in _SHIPPED
    if not (renamed or (record["format_version"] == 1 and now == "photo")):
        return config
    recorded = with_defaults(ConfigDict(_with_tuples(record["config"])))
    if (recorded.model.variant, recorded.model.scale) != (config.model.variant, config.model.scale):
        return config
    recorded.max_minutes = config.get("max_minutes", 0.0)
    warnings.warn(f"{folder} keeps the recipe that it began with; today's needs a new workdir", stacklevel=2)
    return recorded


def follow_shipped(record: dict[str, Any] | None, config: ConfigDict) -> None:
    """Give a config that starts from a shipped name, and spells out the U-Net which that meant, today's structure."""
    model = config.model
    if config.init not in _SHIPPED or (model.variant, tuple(model.widths), model.units) != ("compact", (64, 96), 1):
        return
    start = _with_tuples(record["config"]["model"]) if record else vars(store.read(config.init).config)
    if start.get("parametrisation") == "staged":
        model.update({name: start[name] for name in ("parametrisation", "widths", "units")})
        warnings.warn(f"the run takes the structure of {config.init}, which is no longer a U-Net", stacklevel=2)


def _with_tuples(value: Any) -> Any:
    """JSON made lists of them, which flags cannot override."""
    if isinstance(value, dict):
        return {key: _with_tuples(inner) for key, inner in value.items()}
    return tuple(value) if isinstance(value, list) else value
