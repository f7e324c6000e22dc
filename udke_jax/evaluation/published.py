"""Figures that others have published, from a small table with a row for each method and set."""

import csv
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from charset_normalizer import from_bytes

from udke_jax.evaluation.score import Row

MOST_BYTES = 1_000_000
_ABSENT = ("", "-", "\N{EN DASH}", "\N{EM DASH}", "n/a", "na")
_KEYS = ("method", "set", "scale", "noise")


def read(path: Path, scores: Collection[str], columns: Sequence[Row]) -> list[Row]:
    """The rows that belong in these `columns`, each of which is a set, a scale and a noise level."""
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"{path} is past the limit of {MOST_BYTES:,} bytes for a table of published figures")
    try:
        content = str(from_bytes(path.read_bytes()).best() or "")
        rows = _rows(content, {_plain(name): name for name in (*_KEYS, *scores)})
        found = [row | column | {"quoted": True} for column in columns for row in _of_column(rows, column, columns)]
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None
    if not found:
        sets = ", ".join(dict.fromkeys(f"{column['set']} at x{column['scale']}" for column in columns))
        raise ValueError(f"{path} has no row for {sets}; check its sets' names, scales and noise levels")
    return found


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _rows(content: str, known: dict[str, str]) -> list[Row]:
    """The heading is the first line that names `method` and `set`, and it shows the separator."""
    lines = content.splitlines(keepends=True)
    for start, mark in ((start, mark) for start in range(len(lines)) for mark in ",;\t|"):
        names = next(csv.reader(lines[start : start + 1], delimiter=mark, skipinitialspace=True), [])
        if {"method", "set"} <= set(map(_plain, names)):
            break
    else:
        raise ValueError("no line has the headings method and set; it should start as: method,set,scale,psnr_y,ssim_y")
    given = [_plain(name) for name in names if name.strip()]
    for name in filter(str.strip, names):
        if given.count(_plain(name)) > 1:
            raise ValueError(f"two columns are named {name.strip()!r}")
    rows = []
    for number, cells in enumerate(csv.reader(lines[start + 1 :], delimiter=mark, skipinitialspace=True), start + 2):
        filled = {
            index: " ".join(cell.split()) for index, cell in enumerate(cells) if cell.strip().casefold() not in _ABSENT
        }
        if len(filled) < 2 and not any(map(_is_number, filled.values())):  # An empty line, or a remark.
            continue
        if not all(index < len(names) and names[index].strip() for index in filled):
            raise ValueError(
                f"line {number} has a cell under no heading; if commas are decimal, separate by semicolons"
            )
        named = {names[index].strip(): cell for index, cell in filled.items()}
        for name, cell in named.items():
            if _plain(name) not in known and _is_number(cell):  # A column of remarks is passed over.
                raise ValueError(f"no score is named {name!r}; the columns may be {', '.join(known.values())}")
        read = {known[_plain(name)]: cell for name, cell in named.items() if _plain(name) in known}
        rows.append(_row(read, number))
    return rows


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d\d?)?", cell))


def _row(cells: dict[str, str], number: int) -> Row:
    if not {"method", "set"} <= cells.keys():
        raise ValueError(f"line {number} names no method, or no set")
    row: Row = {name: cells.pop(name) for name in ("method", "set")}
    for name, cell in cells.items():
        cell = cell.strip("xX\N{MULTIPLICATION SIGN}") if name == "scale" else cell
        if not _is_number(cell):
            raise ValueError(f"line {number} has {cell[:30]!r} in place of a number for {name}")
        row[name] = float(cell.replace(",", "."))
    return row


def _of_column(rows: Sequence[Row], column: Row, columns: Sequence[Row]) -> list[Row]:
    """A row need not state a scale or a noise level of which the report has only one."""
    found: dict[str, Row] = {}
    for row in rows:
        if _plain(row["set"]) != _plain(column["set"]):
            continue
        for key in ("scale", "noise"):
            if key not in row and len({other[key] for other in columns}) > 1:
                raise ValueError(
                    f"the report has more than one {key}, so the row of {row['method']} must state its own"
                )
        wanted = all(row[key] == (column[key] or 0) for key in ("scale", "noise") if key in row)
        if wanted and found.setdefault(row["method"], row) != row:
            raise ValueError(f"it has different figures for {row['method']} on {row['set']}; give each row's scale")
    return list(found.values())
