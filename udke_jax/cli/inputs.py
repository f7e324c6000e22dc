"""Finding the pictures that the arguments of `udke upscale` name. None stands for standard input."""

from __future__ import annotations

import glob
import os
from pathlib import Path
from typing import TYPE_CHECKING

from udke_jax.cli.common import say
from udke_jax.io import formats

if TYPE_CHECKING:
    from collections.abc import Iterator

STREAM = "-"  # Standard input or output.


def expand(name: str) -> list[Path | None]:
    """Windows' shells leave wildcards to the program. A file that has the very name comes first."""
    if name == STREAM:
        return [None]
    if os.path.lexists(name) or not any(mark in name for mark in "*?["):
        return [Path(name)]
    # The glob module's ** never ends in a loop of links, so the folders are listed here.
    stem, deep, rest = name.replace(os.sep, "/").partition("**/")
    for head, tail in ((stem, rest), (stem.replace("[", "[[]"), rest.replace("[", "[[]"))):  # Brackets may be literal.
        matches = [Path(match) for match in sorted(glob.glob(head or "."))]  # noqa: PTH207
        if deep:
            folders = (match for match in matches if match.is_dir())
            matches = [file for folder in folders for file in formats.list_files(folder) if file.match(tail or "*")]
        if pictures := [match for match in matches if match.is_dir() or formats.claims_picture(match)]:
            return [*pictures]
    return [Path(name)]


def sources(inputs: list[Path | None], output: Path) -> Iterator[tuple[Path | None, Path]]:
    """Each picture, and its place below the output folder."""
    for path in inputs:
        if path is None or not path.is_dir():
            yield path, Path(path.name if path else "stdin")
            continue
        files = formats.list_files(path)
        if real(output) not in (real(path), *real(path).parents):  # Earlier outputs are no inputs.
            files = [file for file in files if real(output) not in real(file).parents]
        pictures = list(filter(formats.claims_picture, files))
        if others := len(files) - len(pictures):
            what = "file that is not a picture" if others == 1 else "files that are not pictures"
            say(f"{path}: passed over {others} {what}")
        yield from ((file, file.relative_to(path)) for file in pictures)


def real(path: Path) -> Path:
    """Unlike `Path.resolve`, this does not raise on a loop of links."""
    return Path(os.path.realpath(path))
