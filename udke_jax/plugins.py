"""Running the user's own parts and config files. A model file names its variant, and never imports anything."""

import importlib
import importlib.machinery
import importlib.util
import sys
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

from udke_jax.errors import USER_MODULES, in_user_code


def run_parts(names: Iterable[str]) -> dict[str, Any]:
    """Run what `--parts` names, and return the names that they define. Files that hold such a `model` then open."""
    defined: dict[str, Any] = {}
    for name in names:
        defined |= _load(name)
    if "model" in defined:
        from udke_jax.model.weights import register

        register(defined["model"])
    return defined


def source(name: str) -> bytes:
    """The code of one of those."""
    spec = None if name.endswith(".py") else importlib.util.find_spec(name)
    return Path(spec.origin if spec and spec.origin else name).read_bytes()


def _load(name: str) -> dict[str, Any]:
    path = Path(name)
    if path.suffix == ".py":
        if not path.is_file():
            raise FileNotFoundError(f"--parts {name}: no such file")
        return vars(run_file(path, f"udke_parts_{path.stem}"))
    USER_MODULES.add(name.partition(".")[0] or name)
    try:
        return vars(importlib.import_module(name))
    except (ModuleNotFoundError, TypeError) as error:
        if in_user_code(error):
            raise
        raise ValueError(f"--parts {name}: {error}; give a .py file, or a module that Python can import") from error


def run_file(path: Path, name: str, own: bool = True) -> ModuleType:
    """Run a file as the module of that name. Errors in the user's `own` files keep their tracebacks."""
    if own:
        USER_MODULES.add(name)
    loader = importlib.machinery.SourceFileLoader(name, str(path))
    module = sys.modules[name] = importlib.util.module_from_spec(importlib.machinery.ModuleSpec(name, loader))
    module.__file__ = str(path)
    loader.exec_module(module)
    return module
