"""The one rule for outputs: nothing that exists is replaced without `overwrite`, and an input never is."""

import os
from collections.abc import Hashable, Iterable
from pathlib import Path

from udke_jax.storage.paths import Location, taken


def check_outputs(outputs: Iterable[Location], inputs: Iterable[Location] = (), overwrite: bool = False) -> None:
    """Refuse a job that would break the rule. Call it with all that the job will write, before any work.

    Outputs and inputs are files or folders. An output may not be an input, lie inside one or hold one, whatever
    links or letter case their names use.
    """
    read = {_identity(path): path for path in inputs}
    holding = {_identity(folder): path for path in read.values() for folder in _parents(path)}
    outputs = list(outputs)
    for output in outputs:
        if (identity := _identity(output)) in read:
            raise ValueError(f"{output} is an input, which is never replaced; name another output")
        if identity in holding:
            raise ValueError(f"{output} holds the input {holding[identity]}; name another output")
        for folder in map(_identity, _parents(output)):
            if folder in read:
                raise ValueError(f"{output} lies inside the input {read[folder]}; name an output outside it")
    written = set()
    for output in outputs:
        if (identity := _identity(output)) in written:
            raise ValueError(f"{output} would be written twice; give each output a name of its own")
        written.add(identity)
        if taken(output) and not overwrite:
            raise FileExistsError(f"{output} exists; pass --overwrite (overwrite=True in Python) to replace it")


def _parents(path: Location) -> list[Path]:
    return list(Path(os.path.realpath(path)).parents) if isinstance(path, Path) else []


def _identity(path: Location) -> Hashable:
    """What all names of one file have in common."""
    if not isinstance(path, Path):
        return str(path)
    if not path.exists():
        return os.path.realpath(path)
    status = path.stat()
    return status.st_dev, status.st_ino
