"""JSON files that carry their format's name and version."""

import json
import re
from pathlib import Path
from typing import Any

from udke_jax.storage.paths import Location

MAX_BYTES = 2**28  # The results of 100,000 pictures take half of it.


def stamp(name: str, version: int, content: dict[str, Any]) -> dict[str, Any]:
    return {"format": name, "format_version": version, **content}


def check(content: Any, name: str, version: int) -> None:
    if not isinstance(content, dict) or content.get("format") != name:
        raise ValueError(f"it is not a {name} file")
    found = str(content.get("format_version"))
    if not found.isdecimal():
        raise ValueError("it has no format version")
    if int(found) > version:
        raise ValueError(f"its format version {found} is newer than this release's {version}; upgrade udke-jax")


def read(path: Location, name: str, version: int) -> dict[str, Any]:
    try:
        if isinstance(path, Path) and path.stat().st_size > MAX_BYTES:
            raise ValueError(f"it is over the limit of {MAX_BYTES >> 20} MiB")
        content = json.loads(path.read_bytes())
        check(content, name, version)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"cannot read {path}: it is cut off or damaged ({error}); restore or delete it") from error
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from error
    return content


def is_ours(path: Location, name: str) -> bool:
    """Whether the file exists and names this format. It may be of any version, or damaged."""
    try:
        return bool(re.search(rf'"format":\s*"{name}"'.encode(), path.read_bytes()))
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return False
