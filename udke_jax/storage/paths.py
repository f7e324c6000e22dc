"""Files and folders that may be on a disk, on a mounted bucket, or at gs://. A write finishes or leaves nothing."""

from __future__ import annotations

import contextlib
import errno
import io
import os
import re
import secrets
import shutil
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from udke_jax.storage.bucket import BucketPath

if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator, Sequence


Location = Path | BucketPath
# One slash is enough, because `Path` drops the second.
URL = re.compile(r"(?P<scheme>gs|gcs|s3|az|abfss?|hf|https?):[/\\]")
_CANNOT_RENAME = {errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EXDEV, errno.EPERM}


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


def taken(path: Location) -> bool:
    """Whether anything has this name, a broken link included."""
    return os.path.lexists(path) if isinstance(path, Path) else path.exists()


def refuse_existing(path: Location, overwrite: bool) -> None:
    if not overwrite and taken(path):
        raise FileExistsError(f"{path} exists; pass --overwrite to replace it")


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


def remove_files(folder: Location, files: Iterable[str]) -> None:
    """Remove just these, and then whichever of their folders that leaves empty, `folder` included."""
    for name in files:
        (folder / name).unlink(missing_ok=True)
        if isinstance(folder, Path):
            with contextlib.suppress(OSError):
                for parent in Path(name).parents:
                    (folder / parent).rmdir()


def keep_newest(cache: Path, pattern: str, size: int) -> None:
    """Remove the oldest of a cache's files, which have such names, until the rest fit in so many bytes."""
    with contextlib.suppress(OSError):  # Another process may be at it too.
        files = [(file.stat(), file) for file in cache.iterdir() if re.fullmatch(pattern, file.name)]
        for stamp, file in sorted(files, key=lambda pair: -pair[0].st_mtime_ns):
            if (size := size - stamp.st_size) < 0:
                file.unlink()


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


def write_bytes(path: Location, content: bytes) -> None:
    if isinstance(path, BucketPath):
        path.write_bytes(content)
        return
    if url := URL.match(str(path)):
        raise ValueError(f"this output cannot go to {url['scheme']}://; write it to a folder, and copy it from there")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".udke-{secrets.token_hex(6)}.partial")
    try:
        _write(partial, content)
        try:
            partial.replace(path)
        except OSError as error:
            if error.errno not in _CANNOT_RENAME:
                raise
            _write(path, content)  # A mounted bucket, where a file appears when it is closed.
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        partial.unlink(missing_ok=True)


def _write(path: Path, content: bytes) -> None:
    file = path.open("wb")
    try:
        with file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
    except BaseException:
        path.unlink(missing_ok=True)
        raise


def write_text(path: Location, text: str) -> None:
    write_bytes(path, text.encode("utf-8", "backslashreplace"))


def npy_bytes(array: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()
