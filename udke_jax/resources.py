"""The memory and the cores that this process may use."""

from __future__ import annotations

import contextlib
import ctypes
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any

import psutil
from threadpoolctl import OpenBLASController, ThreadpoolController

MAX_PIXELS = 250_000_000
_OVERHEAD = 500 * 2**20  # The runtime and one tile.
_ROOT = Path("/")
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8  # From malloc.h.


class TooLargeError(ValueError):
    """The picture is valid, but does not fit a limit."""


def memory_limit() -> float:
    """The tightest limit of this process's cgroup and those above it, as Slurm, systemd and containers set them."""
    try:
        lines = (_ROOT / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return math.inf
    limits = [math.inf]
    for _, controllers, name in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, file = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        for group in (own := PurePosixPath(name.lstrip("/")), *own.parents):
            with contextlib.suppress(OSError, ValueError):  # Absent, or "max".
                limits.append(int((_ROOT / "sys/fs/cgroup" / mount / group / file).read_text()))
    return min(limits)


def available_memory() -> int:
    return int(min(psutil.virtual_memory().available, memory_limit() - psutil.Process().memory_info().rss))


def release_memory() -> None:
    """Return freed memory to the system. glibc otherwise keeps what the compiler used, some hundreds of megabytes."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def keep_freed_memory() -> None:
    """For a process that asks for the same large arrays over and over, as XLA does on a CPU. Call it before JAX starts.

    glibc would return each to the system, and the page faults of taking it back are a quarter of a training step.
    """
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        for option, value in ((_M_TRIM_THRESHOLD, 2**31 - 1), (_M_MMAP_MAX, 0), (_M_ARENA_MAX, 1)):
            mallopt(option, value)


@contextlib.contextmanager
def device_memory(message: Callable[[str], str]) -> Iterator[None]:
    """XLA's errors for a lack of memory become a MemoryError, whose message is made from their first line."""
    try:
        yield
    except (RuntimeError, ValueError) as error:  # JAX raises either, by where the memory ran out.
        cause = str(error).partition("\n")[0].rstrip(".")
        if "RESOURCE_EXHAUSTED" not in cause and "Out of memory" not in cause:
            raise
        raise MemoryError(message(cause[:300])) from error


def check_size(height: int, width: int, channels: int, output_bytes: float = 0) -> None:
    """Refuse a picture that is past the limit, or that does not fit in memory beside so many bytes of output."""
    if height * width > MAX_PIXELS:
        raise TooLargeError(f"{width}x{height} is past the limit of {MAX_PIXELS // 10**6} megapixels")
    needed = _OVERHEAD + 12 * height * width * channels + output_bytes  # The input is held in a few forms.
    if needed > (free := available_memory()):
        raise TooLargeError(
            f"{width}x{height} needs about {needed / 1e9:.1f} GB of memory, but {free / 1e9:.1f} GB is free"
            + "; restore one region at a time" * bool(output_bytes)
        )


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  JAX factorises with its BLAS, which must be loaded to be found.

    return ThreadpoolController()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _SerialBlas(contextlib.ContextDecorator):
    """Our matrices are small. BLAS's helper threads would spin between them, for seconds on a busy machine.

    Their number also changes the rounding, which 8-bit arithmetic turns into whole grey levels. `threadpool_limits`
    cannot serve: it does nothing in a second thread, and the first to leave would lift the limit for all.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.limit: Any = None

    def __enter__(self) -> None:
        with self.lock:
            self.users += 1
            if self.users == 1:
                OpenBLASController.clear_controlling_thread(force=True)
                self.limit = _controller().limit(limits=1, user_api="blas")
                OpenBLASController.clear_controlling_thread()

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                OpenBLASController.clear_controlling_thread(force=True)
                self.limit.restore_original_limits()
                OpenBLASController.clear_controlling_thread()


serial_blas = _SerialBlas()
