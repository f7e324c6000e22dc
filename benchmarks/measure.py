"""Timing and memory measurement, the same for JAX and PyTorch."""

import ctypes
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import jax
import numpy as np

from udke_jax.resources import keep_freed_memory

# Page faults took up to half of a solve's time, and moved it twofold between runs. Every contestant is spared them.
keep_freed_memory()


def rounds(*functions: Callable[[], object], budget: float = 1.0, least: int = 3, turn: float = 0) -> np.ndarray:
    """Seconds for each function, along the first axis, in each round after a warm-up.

    They take turns, so that a slow spell hits all alike. In its turn, each is called until `turn` seconds are over.
    """
    for function in functions * 2:
        jax.block_until_ready(function())
    times: list[list[float]] = []
    begun = time.perf_counter()
    while len(times) < least or time.perf_counter() - begun < budget:
        times.append([_turn(function, turn) for function in functions])
    return np.array(times).T


def _turn(function: Callable[[], object], turn: float) -> float:
    time.sleep(0.02)  # The other library's threads spin for a moment after their work.
    calls: list[float] = []
    while sum(calls) <= turn:
        start = time.perf_counter()
        jax.block_until_ready(function())
        calls.append(time.perf_counter() - start)
    return median(calls)


def seconds(*functions: Callable[[], object], **options: Any) -> list[float]:
    """Each function's median over the `rounds`."""
    return np.median(rounds(*functions, **options), 1).tolist()


def ratio(times: np.ndarray, over: np.ndarray) -> str:
    """The median of the rounds' ratios, and half the distance between their quartiles."""
    low, middle, high = np.quantile(times / over, [0.25, 0.5, 0.75])
    return f"{middle:.1f} ± {(high - low) / 2:.1f}"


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
