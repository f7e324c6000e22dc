"""What the commands share."""

from __future__ import annotations

import argparse
import os
import re
import sys
import warnings
import zlib
from pathlib import Path

from udke_jax.choices import PASSES
from udke_jax.reporting.text import printable

_CACHE_BYTES = 400 * 2**20
_UNREADABLE_ENTRY = r"Error reading persistent compilation cache entry for '([\w.-]+)'"


def say(message: str) -> None:
    """One line on standard error, above any progress bar."""
    from tqdm import tqdm

    tqdm.write(printable(message), file=sys.stderr)


def tell(line: str) -> None:
    """One line on standard output."""
    print(printable(line), flush=True)


def show_warning(message: Warning | str, *_: object) -> None:
    if not ((entry := re.match(_UNREADABLE_ENTRY, str(message))) and _remove_damaged(entry[1])):
        say(f"warning: {message}")


def use_compilation_cache(by_default: bool = True) -> None:
    """Keep compiled code where JAX_COMPILATION_CACHE_DIR says, or else `by_default` in the user's cache folder."""
    import jax
    import platformdirs

    from udke_jax.storage.paths import keep_newest

    if by_default and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = platformdirs.user_cache_path("udke-jax")
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            say(f"note: compiled code will not be cached: {error}")
            return
        # JAX's own limit fails on entries that were written without one.
        keep_newest(folder, r".+-[0-9a-f]{64}-(cache|atime)", _CACHE_BYTES)
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    warnings.filterwarnings("always", _UNREADABLE_ENTRY)


def _remove_damaged(program: str) -> bool:
    """JAX never replaces an entry that a kill or a full disk cut short. Once that is gone, it writes a new one."""
    import imagecodecs
    import jax

    removed = False
    for entry in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{program}-*-cache"):
        try:
            content = entry.read_bytes()
            try:
                whole = (imagecodecs.zstd_decode if imagecodecs.zstd_check(content) else zlib.decompress)(content)
            except (zlib.error, RuntimeError):
                whole = b""
            if not whole:
                entry.unlink()
                removed = True
        except OSError:  # JAX's own warning is then shown.
            continue
    return removed


def add_passes_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--passes", type=int, choices=PASSES, help="flips to average over (default: 1)")
