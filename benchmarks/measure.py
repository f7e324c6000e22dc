"""Timing and memory measurement, the same for JAX and PyTorch."""

import ctypes
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

import jax


def seconds(*functions: Callable[[], object], budget: float = 1.0, least: int = 3, turn: float = 0) -> list[float]:
    """Each function's median time after a warm-up.

    They take turns, so that a slow spell hits all alike. In its turn, each is called until `turn` seconds are over.
    """
    times: list[list[float]] = [[] for _ in functions]
    for function in functions:
        jax.block_until_ready(function())
    begun, rounds = time.perf_counter(), 0
    while rounds < least or time.perf_counter() - begun < budget:
        rounds += 1
        for function, record in zip(functions, times, strict=True):
            time.sleep(0.02)  # The other library's threads spin for a moment after their work.
            earlier = len(record)
            while sum(record[earlier:]) <= turn:
                start = time.perf_counter()
                jax.block_until_ready(function())
                record.append(time.perf_counter() - start)
    return [median(record) for record in times]


def peak_megabytes(function: Callable[[], object]) -> float:
    """How far one call raises the process's resident memory, its result included. Linux only."""
    if sys.platform != "linux":
        return float("nan")

    def high_water() -> int:
        return int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0])

    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = high_water()
    jax.block_until_ready(function())
    return (high_water() - before) * 1024 / 1e6
