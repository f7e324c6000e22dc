"""Files and folders that may be on a disk, on a mounted bucket, or at gs://."""

from __future__ import annotations

import contextlib
import os
import re
import secrets
import shutil
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from udke_jax.io.atomic import URL, write_bytes
from udke_jax.io.bucket import BucketPath

if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence

Location = Path | BucketPath


def parse(name: str | os.PathLike[str] | BucketPath) -> Location:
    if isinstance(name, BucketPath):
        return name
    if not (url := URL.match(text := os.fspath(name))):
        return Path(name)
    if url["scheme"] != "gs":
        raise ValueError(f"{text}: only gs:// buckets are opened directly; mount this one, and give its folder")
    bucket, *parts = [part for part in re.split(r"[/\\]", text[url.end() :]) if part] or [""]
    if not bucket or {".", ".."} & set(parts):
        raise ValueError(f"{text} is not of the form gs://BUCKET/PATH")
    return BucketPath(bucket, "/".join(parts))


def names(folder: Location) -> list[str]:
    """What the folder holds, which is nothing if it is absent."""
    try:
        return sorted(path.name for path in folder.iterdir())
    except (FileNotFoundError, NotADirectoryError):
        return []


def create(path: Location, content: bytes) -> None:
    """Of several callers one succeeds, and the rest get FileExistsError."""
    if isinstance(path, BucketPath):
        path.write_bytes(content, exclusive=True)
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("xb") as file:
        file.write(content)


def copy_folder(source: Location, target: Location, last: Sequence[str] = ()) -> None:
    """The files in `last` come after all others and in that order, so that they can vouch for the rest."""
    if isinstance(source, BucketPath):
        files = source.files()
    else:
        files = [path.relative_to(source).as_posix() for path in source.rglob("*") if path.is_file()]
    for name in sorted(files, key=lambda name: last.index(name) if name in last else -1):
        if ".." in Path(name).parts:
            raise ValueError(f"{source}: the file {name} lies outside the folder")
        write_bytes(target / name, (source / name).read_bytes())


def remove_folder(folder: Location) -> None:
    if isinstance(folder, BucketPath):
        for name in folder.files():
            (folder / name).unlink(missing_ok=True)
    else:
        shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def on_disk(path: Location) -> Iterator[Path]:
    """The file or folder itself, or a passing copy if it is in a bucket."""
    if isinstance(path, Path):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="udke-") as scratch:
        copy = Path(scratch) / path.name
        if path.is_dir():
            copy_folder(path, copy)
        else:
            copy.write_bytes(path.read_bytes())
        yield copy


def is_disk(folder: Location) -> bool:
    """Whether files there can be appended to and folders renamed, which a mounted bucket mostly refuses."""
    if isinstance(folder, BucketPath):
        return False
    before, after = (folder / f".udke-{secrets.token_hex(6)}.partial" for _ in range(2))
    try:
        create(before / "probe", b"a")
        with (before / "probe").open("ab") as file:
            file.write(b"b")
        before.rename(after)
    except OSError:
        return False
    finally:
        remove_folder(before)
        remove_folder(after)
    return True
