"""The one rule for outputs: nothing that exists is replaced without `overwrite`, and an input never is."""

import os
import unicodedata
from collections.abc import Hashable, Iterable
from pathlib import Path

from udke_jax.storage.paths import Location, taken


class Claims:
    """The names that one job reads and writes. A job of many parts can so refuse one, and go on with the rest."""

    def __init__(self, inputs: Iterable[Location]) -> None:
        self.inputs = {_identity(path): path for path in inputs}
        self.holders = {folder: path for path in self.inputs.values() for folder in _parents(path)}
        self.outputs: set[str] = set()

    def add(self, output: Location) -> None:
        """Refuse an output that no `overwrite` allows."""
        identity = _identity(output)
        if identity in self.inputs:
            raise ValueError(f"{output} is an input, and inputs are never overwritten; name another output")
        if identity in self.holders:
            raise ValueError(f"{output} holds the input {self.holders[identity]}; name another output")
        for folder in _parents(output):
            if folder in self.inputs:
                raise ValueError(f"{output} lies inside the input {self.inputs[folder]}; name an output outside it")
        if folded(output) in self.outputs:
            raise ValueError(f"{output} would be written twice; give each output a name of its own")
        self.outputs.add(folded(output))


def check_outputs(outputs: Iterable[Location], inputs: Iterable[Location] = (), overwrite: bool = False) -> None:
    """Refuse a job that would break the rule. Call it with all that the job will write, before any work.

    Outputs and inputs are files or folders. An output may not be an input, lie inside one or hold one, whatever
    links or letter case their names use.
    """
    outputs = list(outputs)
    claims = Claims(inputs)
    for output in outputs:  # These refusals come first, so that `overwrite` is never advised in vain.
        claims.add(output)
    for output in outputs:
        if taken(output) and not overwrite:
            raise FileExistsError(f"{output} exists; pass --overwrite (overwrite=True in Python) to replace it")


def real(path: Path) -> Path:
    """Unlike `Path.resolve`, this does not raise on a loop of links."""
    return Path(os.path.realpath(path))


def folded(path: Location) -> str:
    """The same for names that some file systems cannot tell apart."""
    return unicodedata.normalize("NFC", str(real(path) if isinstance(path, Path) else path)).casefold()


def _parents(path: Location) -> list[Hashable]:
    return [_identity(folder) for folder in real(path).parents] if isinstance(path, Path) else []


def _identity(path: Location) -> Hashable:
    """What all names of one file have in common."""
    if not isinstance(path, Path):
        return str(path)
    if not path.exists():
        return real(path)
    status = path.stat()
    return status.st_dev, status.st_ino
