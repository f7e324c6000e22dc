"""Importing the libraries that only an extra installs."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this needs {error.name or module}, from udke-jax[{extra}]; in a checkout, run: pip install '.[{extra}]'"
        ) from error
