"""The rules for workdirs of format version 1."""

from __future__ import annotations

import contextlib
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ml_collections import ConfigDict

from udke_jax.training.config import with_defaults

if TYPE_CHECKING:
    from collections.abc import Iterator

    from udke_jax.storage.paths import Location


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
    """`config`, or the recorded one if the run began when the shipped recipes and names meant the plain model."""
    if not record or record["format_version"] > 1 or config.get("model", {}).get("parametrisation") != "photo":
        return config
    recorded = with_defaults(ConfigDict(_with_tuples(record["config"])))
    if (recorded.model.variant, recorded.model.scale) != (config.model.variant, config.model.scale):
        return config
    recorded.max_minutes = config.get("max_minutes", 0.0)
    warnings.warn(f"{folder} keeps the recipe that it began with; today's needs a new workdir", stacklevel=2)
    return recorded


def _with_tuples(value: Any) -> Any:
    """JSON made lists of them, which flags cannot override."""
    if isinstance(value, dict):
        return {key: _with_tuples(inner) for key, inner in value.items()}
    return tuple(value) if isinstance(value, list) else value
