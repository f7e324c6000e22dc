"""Sharing the cores between the tiles, XLA and BLAS."""

from __future__ import annotations

import contextlib
import os
import threading
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  JAX factorises with its BLAS, which must be loaded to be found.
from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _SerialBlas(contextlib.ContextDecorator):
    """Our matrices are small. BLAS's helper threads would spin between them, for seconds on a busy machine.

    The limit is the whole process's, so the last thread to leave lifts it.
    """

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.limit: Any = None

    def __enter__(self) -> None:
        with self.lock:
            self.limit = self.limit if self.users else _controller().limit(limits=1, user_api="blas")
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limit.restore_original_limits()


serial_blas = _SerialBlas()
