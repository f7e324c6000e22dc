"""Files and folders that may be on a disk or at gs://. A write finishes or leaves nothing."""

from __future__ import annotations

import contextlib
import dataclasses
import errno
import io
import os
import posixpath
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from udke_jax.errors import require

# One slash is enough, because `Path` drops the second.
URL = re.compile(r"(?P<scheme>gs|gcs|s3|az|abfss?|hf|https?):[/\\]")
_CHUNK = 8 * 2**20  # Bytes. A request may take a minute, which this makes enough from about 1 Mbit/s.
_PATIENCE = 1800.0  # Seconds for which a write outlasts an outage.
_CANNOT_RENAME = {errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EXDEV}


@cache
def _client() -> Any:
    """The library itself is anonymous where STORAGE_EMULATOR_HOST is set."""
    storage = require("google.cloud.storage", "gcs")
    from google.auth.exceptions import DefaultCredentialsError

    try:
        return storage.Client(project=None)
    except DefaultCredentialsError:
        return storage.Client.create_anonymous_client()  # A public bucket can still be read.


@dataclasses.dataclass(frozen=True)
class BucketPath:
    """An object in Google Cloud Storage, or a folder, which exists while it holds one.

    It has the few methods of `pathlib.Path` that the package uses. `etils.epath` hands such paths to TensorFlow
    wherever that is installed, and gcsfs takes a refusal for an absent folder and raises errors that are no OSError.
    """

    bucket: str
    key: str

    def __str__(self) -> str:
        return f"gs://{self.bucket}/{self.key}".rstrip("/")

    def __truediv__(self, name: str) -> BucketPath:
        return BucketPath(self.bucket, posixpath.join(self.key, name))

    @property
    def name(self) -> str:
        return posixpath.basename(self.key) or self.bucket

    def exists(self) -> bool:
        with self._errors():
            return bool(self.key and self._blob().exists()) or self.is_dir()

    def is_dir(self) -> bool:
        with self._errors():
            return any(True for _ in self._list(max_results=1))

    def iterdir(self) -> list[BucketPath]:
        with self._errors():
            listing = self._list(delimiter="/")
            keys = [blob.name for blob in listing]  # Reading the pages is what fills in `prefixes`.
        found = {key.rstrip("/") for key in (*keys, *listing.prefixes)} - {self.key}
        return [BucketPath(self.bucket, key) for key in sorted(found)]

    def files(self) -> list[str]:
        """The relative names of all objects below. Mounts mark folders with names that end in a slash."""
        with self._errors():
            return [blob.name[len(self.key) :].lstrip("/") for blob in self._list() if not blob.name.endswith("/")]

    def read_bytes(self) -> bytes:
        with self._errors():
            return bytes(self._blob().download_as_bytes())

    def write_bytes(self, content: bytes) -> None:
        with self._errors():
            from google.cloud.storage.retry import DEFAULT_RETRY

            retry = DEFAULT_RETRY.with_timeout(_PATIENCE)
            self._blob(chunk_size=_CHUNK).upload_from_string(content, "application/octet-stream", retry=retry)

    def unlink(self, missing_ok: bool = False) -> None:
        with contextlib.suppress(*[FileNotFoundError] * missing_ok), self._errors():
            self._blob().delete()

    def _blob(self, **options: Any) -> Any:
        return _client().bucket(self.bucket).blob(self.key, **options)

    def _list(self, **options: Any) -> Any:
        return _client().list_blobs(self.bucket, prefix=posixpath.join(self.key, ""), **options)

    @contextlib.contextmanager
    def _errors(self) -> Iterator[None]:
        """The client's errors, as those that a disk would raise."""
        damage = require("google.cloud.storage.exceptions", "gcs").DataCorruption
        from google.api_core import exceptions
        from google.auth.exceptions import GoogleAuthError, TransportError

        try:
            yield
        except exceptions.NotFound as error:
            raise FileNotFoundError(f"{self}: no such bucket or object") from error
        except TransportError as error:  # A GoogleAuthError, although only the network failed.
            raise OSError(f"{self}: {error}") from error
        except (exceptions.Unauthorized, exceptions.Forbidden, GoogleAuthError) as error:
            raise PermissionError(
                f"{self}: access is refused ({error}). Run `gcloud auth application-default login`, or give this "
                "machine's service account the role Storage Object User"
            ) from error
        except (exceptions.GoogleAPIError, damage) as error:
            raise OSError(f"{self}: {error}") from error


Location = Path | BucketPath


def parse(name: str | os.PathLike[str] | BucketPath) -> Location:
    if isinstance(name, BucketPath):
        return name
    text = os.fspath(name)
    url = URL.match(text)
    if not url:
        return Path(name)
    if url["scheme"] != "gs":
        raise ValueError(f"{text}: only gs:// buckets are opened directly; copy this one to a disk, or mount it")
    bucket, *parts = [part for part in re.split(r"[/\\]", text[url.end() :]) if part] or [""]
    if not bucket or {".", ".."} & set(parts):
        raise ValueError(f"{text} is not of the form gs://BUCKET/PATH")
    return BucketPath(bucket, "/".join(parts))


def taken(path: Location) -> bool:
    """Whether anything has this name, a broken link included."""
    return os.path.lexists(path) if isinstance(path, Path) else path.exists()


def names(folder: Location) -> list[str]:
    """What the folder holds, which is nothing if it is absent."""
    try:
        return sorted(path.name for path in folder.iterdir())
    except (FileNotFoundError, NotADirectoryError):
        return []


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


def write_bytes(path: Location, content: bytes) -> None:
    """Replace the file in one step, so that a kill or a full disk leaves the earlier one."""
    if isinstance(path, BucketPath):
        path.write_bytes(content)
        return
    if url := URL.match(str(path)):
        raise ValueError(f"this output cannot go to {url['scheme']}://; write it to a folder, and copy it from there")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".udke-{secrets.token_hex(6)}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        cause = error.strerror or error
        if error.errno in _CANNOT_RENAME:
            cause = "this mount cannot rename a file, so a kill could cut it short. Use a disk, or gs://BUCKET/PATH"
        raise OSError(f"cannot write {path}: {cause}") from error
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Location, text: str) -> None:
    write_bytes(path, text.encode("utf-8", "backslashreplace"))


def npy_bytes(array: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()
