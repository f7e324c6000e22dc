"""JSON files that carry their format's name and version."""

import json
from pathlib import Path
from typing import Any

from udke_jax.storage.bucket import BucketPath


def stamp(name: str, version: int, content: dict[str, Any]) -> dict[str, Any]:
    return {"format": name, "format_version": version, **content}


def check(content: Any, name: str, version: int) -> None:
    if not isinstance(content, dict) or content.get("format") != name:
        raise ValueError(f"it is not a {name} file")
    if not str(found := content.get("format_version")).isdigit():
        raise ValueError("it has no format version")
    if int(str(found)) > version:
        raise ValueError(f"its format version {found} is newer than this release's {version}; upgrade udke-jax")


def read(path: Path | BucketPath, name: str, version: int) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        check(content, name, version)
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from error
    return content


def is_ours(path: Path | BucketPath, name: str) -> bool:
    """Whether the file exists and is of this format, in any version."""
    try:
        content = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
        return False
    return isinstance(content, dict) and content.get("format") == name
