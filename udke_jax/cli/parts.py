"""`--parts`: the user's own sets of parts. A model file names its variant, and never imports anything."""

from __future__ import annotations

import argparse
import importlib
import importlib.machinery
import importlib.util
import sys
from pathlib import Path
from types import ModuleType


def add_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--parts",
        action="append",
        default=[],
        metavar="FILE.py|MODULE",
        help="run this code of your own first, which defines the model's variant",
    )


def load(name: str) -> None:
    path = Path(name)
    if path.suffix != ".py":
        try:
            importlib.import_module(name)
        except (ModuleNotFoundError, TypeError) as error:
            raise ValueError(f"--parts {name}: {error}; give a .py file, or a module that Python can import") from error
        return
    if not path.is_file():
        raise FileNotFoundError(f"--parts {name}: no such file")
    run_file(path, f"udke_parts_{path.stem}")


def run_file(path: Path, name: str) -> ModuleType:
    """Run a user's file as the module of that name."""
    loader = importlib.machinery.SourceFileLoader(name, str(path))
    module = sys.modules[name] = importlib.util.module_from_spec(importlib.machinery.ModuleSpec(name, loader))
    module.__file__ = str(path)
    loader.exec_module(module)
    return module
