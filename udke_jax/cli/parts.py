"""`--parts`: the user's own sets of parts. A model file names its variant, and never imports anything."""

from __future__ import annotations

import argparse
import importlib
import importlib.util
import sys
from pathlib import Path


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
    spec = importlib.util.spec_from_file_location(f"udke_parts_{path.stem}", path)
    if not (path.is_file() and spec and spec.loader):
        raise FileNotFoundError(f"--parts {name}: no such file")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
