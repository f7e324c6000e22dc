"""One side of a test set: the LR files or the HR files of a folder, at one scale."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, NamedTuple

from udke_jax.evaluation.names import by_stem, folder_role, folder_scale, marks_of
from udke_jax.io import formats

if TYPE_CHECKING:
    from pathlib import Path

    from udke_jax.evaluation.names import Files


class Side(NamedTuple):
    folder: Path
    files: Files


def subfolders_of(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder}: no such folder")
    return sorted(p for p in folder.iterdir() if p.is_dir() and not p.name.startswith((".", "__MACOSX")))


def loose_files(folder: Path) -> Files:
    """The pictures in the folder itself."""
    return by_stem(folder, sorted(p for p in folder.glob("[!.]*") if p.suffix.lower() in formats.BY_SUFFIX))


def read_side(folder: Path, role: str, scale: int, offered: set[int]) -> Side | None:
    """The files of an LR or HR folder at this scale, if it has any. If not, `offered` gains its scales."""
    subfolders = subfolders_of(folder)
    if len(subfolders) == 1 and folder_role(subfolders[0].name) == role and not loose_files(folder):
        # An archive that was unpacked into a folder of its own.
        return read_side(subfolders[0], role, scale, offered)
    scales = {int(found[1]): sub for sub in subfolders if (found := re.fullmatch(r"x?([2-8])x?", sub.name.lower()))}
    bare = any(sub.name.isdigit() for sub in scales.values())  # Beside `1` or `9`, `2` is a scene.
    if scales and not (bare and len(scales) < len(subfolders)) and not (role == "hr" and loose_files(folder)):
        if scale not in scales:
            offered.update(scales)
            return None
        folder = scales[scale]
    if (named := folder_scale(folder.name)) not in (None, scale) and not folder.name.isdigit():
        offered.add(named or scale)
        return None
    files = by_stem(folder)
    if {"lr", "hr"} <= {marks_of(name).role for name in files} and not folder_role(folder.name):
        files = {name: paths for name, paths in files.items() if marks_of(name).role == role}
    return Side(folder, files) if files else None


def without(side: Side, other: Path) -> Side:
    """One side's folder may hold the other's."""
    if not other.resolve().is_relative_to(side.folder.resolve()):
        return side
    prefix = other.resolve().relative_to(side.folder.resolve()).parts[0] + "/"
    if not (files := {name: paths for name, paths in side.files.items() if not name.startswith(prefix)}):
        raise ValueError(f"{side.folder}: the folder holds no images outside {prefix}")
    return side._replace(files=files)


def told_apart(both: Side) -> tuple[Side, Side]:
    """The LR and the HR files of a folder that marks only one kind, as in `a` with `a_LR`, `ax2` or `a_HR`."""
    marks = {name: marks_of(name) for name in both.files}
    highs = {name for name, found in marks.items() if found.role == "hr"}
    highs = highs or {name for name, found in marks.items() if both.files.keys().isdisjoint(found.forms[1:])}
    if len(highs) == len(marks):
        raise ValueError(f"--lr and --hr are both {both.folder}, and its files' names do not tell LR from HR")
    low, high = ({n: paths for n, paths in both.files.items() if (n in highs) == wanted} for wanted in (False, True))
    return both._replace(files=low), both._replace(files=high)


def truths(folder: Path, scale: int) -> list[Path]:
    """The folder's pictures, less those that their names set apart from its HR files."""
    side = read_side(folder, "hr", scale, set())
    files = side.files if side else {}
    chosen = {n: paths for n, paths in files.items() if not (marks := marks_of(n)).role or marks.scale in (None, scale)}
    return [path for paths in (chosen or files).values() for path in paths]
