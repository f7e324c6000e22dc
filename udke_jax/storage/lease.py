"""A lock that needs neither flock nor renames, works across machines, and ends with its holder.

The holder is whoever created the highest of the files `NAME.1`, `NAME.2`, ... It creates the next one every few
seconds, and so does a rival that has seen none appear for a while. Creation is exclusive, so one of them wins.
No clocks are compared, and no file changes, so a mount that caches their content does no harm.
"""

from __future__ import annotations

import contextlib
import json
import os
import secrets
import socket
import threading
import time
import warnings
from pathlib import Path
from typing import Any

import psutil

from udke_jax.storage import paths
from udke_jax.storage.paths import Location

RENEWAL, EXPIRY = 10.0, 60.0  # Seconds.


class Lease:
    def __init__(self, folder: Location, name: str) -> None:
        self.folder, self.prefix, self.number, self.lost = folder, f"{name}.", 0, False
        me = {"machine": _machine(), "pid": os.getpid(), "born": psutil.Process().create_time()}
        self.content = json.dumps(me | {"token": secrets.token_hex(8)}).encode()
        self.turn, self.released = threading.Lock(), threading.Event()
        self.renewer = threading.Thread(target=self._keep, daemon=True)

    def acquire(self) -> bool:
        """False if a live process holds it. That takes up to EXPIRY to learn of one on another machine."""
        for number in self._numbers():
            with contextlib.suppress(FileNotFoundError):
                if not self.content.startswith(self._file(number).read_bytes()[: len('{"machine"')]):
                    raise FileExistsError(f"{self._file(number)} is no lock of ours, but has a lock's name; move it")
        self.number = max(self._numbers(), default=0)
        if (self.number and not self._abandoned()) or not self._advance():
            return False
        self.renewer.start()
        return True

    def is_held(self) -> bool:
        """Ask before writing: a holder that was suspended for long may have been replaced."""
        with self.turn:
            newest = max(self._numbers(), default=0)
            self.lost = self.lost or not (newest and self._is_ours(newest))
            return not self.lost

    def release(self) -> None:
        self.released.set()
        self.renewer.join()
        with contextlib.suppress(OSError):  # It then expires.
            if not self.lost and self._is_ours(self.number):
                self._file(self.number).unlink(missing_ok=True)

    def _file(self, number: int) -> Location:
        return self.folder / f"{self.prefix}{number}"

    def _numbers(self) -> list[int]:
        ends = [name.removeprefix(self.prefix) for name in paths.names(self.folder) if name.startswith(self.prefix)]
        return [int(end) for end in ends if end.isdecimal()]

    def _is_ours(self, number: int) -> bool:
        try:
            return self._file(number).read_bytes() == self.content
        except FileNotFoundError:
            return False

    def _abandoned(self) -> bool:
        try:
            alive = _is_alive(json.loads(self._file(self.number).read_bytes()))
        except (FileNotFoundError, ValueError, KeyError, TypeError):  # Just replaced, or not yet filled.
            alive = None
        if alive is not None:
            return not alive
        warnings.warn(f"{self.folder} is locked; waiting up to {EXPIRY:g} s for a sign of its holder", stacklevel=2)
        deadline = time.monotonic() + EXPIRY
        while (newest := max(self._numbers(), default=0)) == self.number and time.monotonic() < deadline:
            time.sleep(RENEWAL / 10)
        if not newest:
            self.number = 0
        return newest == self.number

    def _advance(self) -> bool:
        following = self.number + 1
        try:
            paths.create(self._file(following), self.content)
        except FileExistsError:
            if not self._is_ours(following):  # It is ours if the answer to an earlier try was lost.
                return False
        numbers = self._numbers()
        # The name is also free if others have gone past it since.
        if max(numbers, default=0) != following or (self.number and self.number not in numbers):
            self._file(following).unlink(missing_ok=True)
            return False
        self.number = following
        for number in sorted(numbers)[:-1]:
            self._file(number).unlink(missing_ok=True)
        return True

    def _keep(self) -> None:
        while not self.lost and not self.released.wait(RENEWAL):
            # A passing fault is tried again. If it lasts and a rival takes over, `is_held` finds that out.
            with self.turn, contextlib.suppress(OSError):
                self.lost = self.lost or not self._advance()


def _machine() -> str:
    """The same only where process ids mean the same, which containers that share a host name need not do."""
    parts = [socket.gethostname()]
    with contextlib.suppress(OSError):
        parts += [str(Path("/proc/self/ns/pid").readlink()), Path("/proc/sys/kernel/random/boot_id").read_text()]
    return " ".join(parts).strip()


def _is_alive(holder: dict[str, Any]) -> bool | None:
    """None if this machine cannot tell."""
    if holder["machine"] != _machine():
        return None
    try:
        process = psutil.Process(holder["pid"])
        if process.status() == psutil.STATUS_ZOMBIE:
            return False
        return True if process.create_time() == holder["born"] else None
    except psutil.NoSuchProcess:
        return None if psutil.pid_exists(holder["pid"]) else False  # Other users' processes may be hidden.
    except psutil.AccessDenied:
        return None
