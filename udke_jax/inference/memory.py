"""Keeping a picture from exhausting the machine."""

import ctypes
import sys
from pathlib import Path

import psutil

from udke_jax.io.images import MAX_PIXELS
from udke_jax.io.picture import TooLargeError

_OVERHEAD = 500 * 2**20  # The runtime and one tile.


def available() -> int:
    """Free bytes, within the container's limit if there is one."""
    free = int(psutil.virtual_memory().available)
    for path in map(Path, ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")):
        if path.is_file() and (limit := path.read_text().strip()).isdigit():
            free = min(free, int(limit) - psutil.Process().memory_info().rss)
    return free


def give_back() -> None:
    """Return freed memory to the system. glibc otherwise keeps what the compiler used, some hundreds of megabytes."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def admit(height: int, width: int, channels: int, scale: float, restored: int, output_bytes: int) -> None:
    """`restored` is the number of input pixels that are enlarged, and each output sample costs `output_bytes`."""
    if height * width > MAX_PIXELS:
        raise TooLargeError(f"{width}x{height} is past the limit of {MAX_PIXELS // 10**6} megapixels")
    # For each sample: the input in a few forms, then the output as floats, as integers and encoded.
    needed = _OVERHEAD + channels * (12 * height * width + output_bytes * scale**2 * restored)
    if needed > (free := available()):
        raise TooLargeError(
            f"{width}x{height} needs about {needed / 1e9:.1f} GB of memory at x{scale:.3g}, "
            f"but {free / 1e9:.1f} GB is free; restore one region at a time"
        )
