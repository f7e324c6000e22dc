"""What the commands share."""

from __future__ import annotations

import argparse
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from udke_jax.inference.choices import PASSES
from udke_jax.io.text import printable

if TYPE_CHECKING:
    from udke_jax.io.storage import Location

# What bad input raises. Anything else is a fault of ours, and keeps its traceback.
EXPECTED = (ValueError, OSError, FloatingPointError, MemoryError, ModuleNotFoundError)


def say(message: str) -> None:
    """One line on standard error, above any progress bar."""
    from tqdm import tqdm

    tqdm.write(printable(message), file=sys.stderr)


def use_compilation_cache() -> None:
    """Keep compiled code between runs, unless JAX_COMPILATION_CACHE_DIR already says where."""
    import jax
    import platformdirs

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = platformdirs.user_cache_path("udke-jax")
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            say(f"note: compiled code will not be cached: {error}")
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def add_passes_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--passes", type=int, choices=PASSES, help="flips to average over (default: up to 4 on small pictures)"
    )


def refuse_existing(path: Location, overwrite: bool) -> None:
    if not overwrite and (os.path.lexists(path) if isinstance(path, Path) else path.exists()):
        raise FileExistsError(f"{path} exists; pass --overwrite to replace it")
