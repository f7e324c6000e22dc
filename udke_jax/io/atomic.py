"""Writes that either finish or leave nothing behind."""

import errno
import io
import os
import re
import secrets
from pathlib import Path

import numpy as np

from udke_jax.io.bucket import BucketPath

# One slash is enough, because `Path` drops the second.
URL = re.compile(r"(?P<scheme>gs|gcs|s3|az|abfss?|hf|https?):[/\\]")
_CANNOT_RENAME = {errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EXDEV, errno.EPERM}


def write_bytes(path: Path | BucketPath, content: bytes) -> None:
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


def write_text(path: Path | BucketPath, text: str) -> None:
    write_bytes(path, text.encode("utf-8", "backslashreplace"))


def npy_bytes(array: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()
