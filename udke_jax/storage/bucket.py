"""Paths in Google Cloud Storage, with the few methods of `pathlib.Path` that the package uses.

`etils.epath` would hand them to TensorFlow wherever that is installed, and cannot create a file exclusively.
"""

from __future__ import annotations

import contextlib
import dataclasses
import posixpath
from functools import cache
from typing import TYPE_CHECKING, Any

from udke_jax.errors import require

if TYPE_CHECKING:
    from collections.abc import Iterator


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
    """An object, or a folder, which exists while it holds one. An object appears whole or not at all."""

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

    def write_bytes(self, content: bytes, exclusive: bool = False) -> None:
        with self._errors():
            self._blob().upload_from_string(
                content, "application/octet-stream", if_generation_match=0 if exclusive else None
            )

    def unlink(self, missing_ok: bool = False) -> None:
        with contextlib.suppress(*[FileNotFoundError] * missing_ok), self._errors():
            self._blob().delete()

    def _blob(self) -> Any:
        return _client().bucket(self.bucket).blob(self.key)

    def _list(self, **options: Any) -> Any:
        return _client().list_blobs(self.bucket, prefix=posixpath.join(self.key, ""), **options)

    @contextlib.contextmanager
    def _errors(self) -> Iterator[None]:
        """The client's errors, as those that a disk would raise."""
        damage = require("google.cloud.storage.exceptions", "gcs").DataCorruption
        from google.api_core import exceptions
        from google.auth.exceptions import GoogleAuthError

        try:
            yield
        except exceptions.NotFound as error:
            raise FileNotFoundError(f"{self}: no such bucket or object") from error
        except exceptions.PreconditionFailed as error:
            raise FileExistsError(f"{self} exists") from error
        except (exceptions.Unauthorized, exceptions.Forbidden, GoogleAuthError) as error:
            raise PermissionError(
                f"{self}: access is refused ({error}). Run `gcloud auth application-default login`, or give this "
                "machine's service account the role Storage Object User"
            ) from error
        except (exceptions.GoogleAPIError, damage) as error:
            raise OSError(f"{self}: {error}") from error
