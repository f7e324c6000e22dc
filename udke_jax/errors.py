"""Telling bad input from faults in code, and what each is reported as."""

import os
import traceback
from importlib import import_module
from typing import Any

# What bad input raises. Anything else is a fault of ours, and keeps its traceback.
BAD_INPUT = (ValueError, OSError, FloatingPointError, MemoryError, ModuleNotFoundError)
USER_MODULES: set[str] = set()  # The names of the modules that hold the user's own parts and configs.
debugging = False  # Set by --debug.


class Interrupted(KeyboardInterrupt):
    """A signal has stopped a run before its end."""

    def __init__(self, signal: int) -> None:
        super().__init__(f"stopped by signal {signal}")
        self.signal = signal


def in_user_code(error: BaseException | None) -> bool:
    """Whether this error, or one that caused it, passed through the user's own parts or config."""
    if error is None:
        return False
    modules = {frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)}
    return bool(USER_MODULES & {*modules, *(name.partition(".")[0] for name in modules)}) or in_user_code(
        error.__cause__
    )


def explain(error: BaseException) -> str:
    """One line for an error that is caught. Its traceback is printed if it is the user's to debug, or was asked for."""
    if debugging or in_user_code(error) or os.environ.get("UDKE_DEBUG", "0") not in ("", "0"):
        traceback.print_exception(error)
    return str(error) or ("out of memory" if isinstance(error, MemoryError) else type(error).__name__)


def require(module: str, extra: str) -> Any:
    """Import a library that only an extra installs."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this needs {error.name or module}, from udke-jax[{extra}]; in a checkout, run: pip install '.[{extra}]'"
        ) from error
