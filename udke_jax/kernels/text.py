"""Reading kernels from CSV and plain text, as MATLAB, NumPy, pandas, R and spreadsheets save them."""

from __future__ import annotations

import codecs
import csv
import re
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".asc", ".prn")
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.I | re.A)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # A thousand and more, or a little over one?
_SPREADSHEET_ERROR = re.compile(r"(?:^|[,;\s])(#(?:[¡A-ZÜ/0]+[!?]|N/[AD]|NV))(?=$|[,;\s])")
_PLAIN = str.maketrans({"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " ", "\ufeff": "", "\x1a": "", "[": "", "]": ""})


class NoTableError(ValueError):
    """The text is about something else."""


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def numbers(self) -> int:
        return sum(bool(_NUMBER.fullmatch(cell)) for cell in self.cells)


def parse(content: bytes) -> list[Float[np.ndarray, "rows columns"]]:
    """One kernel, or several square ones with empty rows between them."""
    lines = _decode(content).splitlines()
    for number, line in enumerate(lines, 1):
        if error := _SPREADSHEET_ERROR.search(line):  # It would pass for a comment.
            raise ValueError(f"line {number} has {error[1]} in place of a number")
    lines = ["" if line.lstrip().startswith(("#", "%")) else line.partition(" #")[0] for line in lines]
    column = [Row(number, line.strip('";, \t').split()) for number, line in enumerate(lines, 1) if line.strip()]
    if len(column) > 2 and all(len(row.cells) == row.numbers == 1 and "," not in row.cells[0] for row in column):
        return [np.array([_values(row, width=1) for row in column])]
    # The separator that finds the most numbers in whole rows of them. Commas come last: they may be decimal.
    readings = {mark: _split(lines, mark) for mark in ";\t| ,"}
    mark = max(readings, key=lambda mark: sum(_is_data(row) for row in readings[mark]))
    rows = _without_margins(readings[mark])
    if not (data := [index for index, row in enumerate(rows) if _is_data(row)]):
        raise NoTableError("it holds no table of plain numbers, without units or thousands marks")
    # A broken first or last row must not pass for a heading.
    width = max(len(rows[index].cells) for index in data)
    data += [i for i, row in enumerate(rows) if row.numbers >= max(2, width / 2) and len(row.cells) >= width]
    rows = _without_margins(_without_labels(_without_remarks(_without_margins(rows[min(data) : max(data) + 1]))))
    _check_spelling(rows, mark)
    matrix = _without_numbering(np.array([_values(row, width=len(rows[0].cells)) for row in rows]))
    gaps = groupby(enumerate(rows), lambda entry: entry[1].line - entry[0])
    if {len(list(block)) for _, block in gaps} == {matrix.shape[1]} and len(matrix) == len(rows):
        return np.split(matrix, len(matrix) // matrix.shape[1])
    return [matrix]


def _decode(content: bytes) -> str:
    """Only the numbers matter, and those are the same in every code page."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    else:
        encoding = "utf-8"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("latin-1")
    if "\0" in text.rstrip("\0"):
        raise NoTableError("it is no text; save a spreadsheet as CSV")
    return text.rstrip("\0").translate(_PLAIN)


def _split(lines: list[str], mark: str) -> list[Row]:
    rows = []
    for number, line in enumerate(lines, 1):
        text = " ".join(line.split()).removesuffix(";") if mark == " " else line
        try:
            cells = [cell.strip() for cell in next(csv.reader([text], delimiter=mark, skipinitialspace=True), [])]
        except csv.Error:  # A field past the module's limit.
            cells = [text]
        if mark == " " and any(cell.endswith(",") for cell in cells):  # In "1, 2" the comma separates.
            cells = [text]
        rows.append(Row(number, cells))
    return rows


def _is_data(row: Row) -> bool:
    """Two numbers or more, and nothing else but a label at one end."""
    filled = [cell for cell in row.cells if cell]
    return row.numbers >= 2 and any(all(map(_NUMBER.fullmatch, rest)) for rest in (filled[1:], filled[:-1]))


def _without_margins(rows: list[Row]) -> list[Row]:
    """Without the empty rows and columns that spreadsheets leave around and between."""
    used = sorted({column for row in rows for column, cell in enumerate(row.cells) if cell})
    return [Row(line, [cells[i] for i in used if i < len(cells)]) for line, cells in rows if any(cells)]


def _without_remarks(rows: list[Row]) -> list[Row]:
    """Without rows such as "size 3 3" or "total 1 1" around a square of numbers, which cannot be part of it."""
    side = max(row.numbers for row in rows)
    full = [index for index, row in enumerate(rows) if row.numbers == side == sum(map(bool, row.cells))]
    square = len(full) == side > 2 and full[-1] - full[0] == side - 1
    return _without_margins(rows[full[0] : full[-1] + 1]) if square else rows


def _without_labels(rows: list[Row]) -> list[Row]:
    """Without a row and a column that name the others."""
    first, rest = rows[0], rows[1:]
    for end, others in ((0, slice(1, None)), (-1, slice(-1))):
        if rest and not any(_NUMBER.fullmatch(row.cells[end]) for row in rows):
            return [Row(line, cells[others]) for line, cells in rows]
    # The corner above a column of numbers is empty, a word, or left out.
    if len(rest) > 1 and (not _NUMBER.fullmatch(first.cells[0]) or len(first.cells) == len(rest[0].cells) - 1):
        heading, side = first.cells[1 - len(rest[0].cells) :], [row.cells[0] for row in rest]
        if _evenly_spaced(heading) and _evenly_spaced(side):
            return [Row(line, cells[1:]) for line, cells in rest]
    return rows


def _evenly_spaced(cells: list[str]) -> bool:
    if len(cells) < 3 or not all(map(_NUMBER.fullmatch, cells)):
        return False
    steps = np.diff([float(cell.replace(",", ".")) for cell in cells])
    return bool(steps[0] and np.allclose(steps, steps[0]))


def _without_numbering(matrix: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "fewer_rows fewer_columns"]:
    """pandas and R number the rows and columns, which then look like data."""

    def counts(values: np.ndarray) -> bool:
        start = values[0] if values[0] in (0, 1, -(len(values) // 2)) else np.nan
        return len(values) > 2 and np.array_equal(values, start + np.arange(len(values)))

    rows, columns = matrix.shape
    fractions = bool((matrix % 1).any())
    if rows != columns and counts(matrix[0]) and (rows == columns + 1 or fractions):
        return matrix[1:]
    if rows != columns and counts(matrix[:, 0]) and (columns == rows + 1 or fractions):
        return matrix[:, 1:]
    if rows == columns and fractions and counts(matrix[0, 1:]) and counts(matrix[1:, 0]):
        return matrix[1:, 1:]
    if columns == 3 and rows > 8 and len(np.unique(matrix[:, 0])) * len(np.unique(matrix[:, 1])) == rows:
        raise ValueError("it looks like a list of positions and weights; save the kernel as a matrix")
    return matrix


def _check_spelling(rows: list[Row], mark: str) -> None:
    cells = [(row.line, cell) for row in rows for cell in row.cells if _NUMBER.fullmatch(cell)]
    commas, points = ([(line, cell) for line, cell in cells if sign in cell] for sign in ",.")
    if commas and points:
        line, cell = min(commas, points, key=len)[0]
        raise ValueError(f"line {line} has {cell}, but other numbers have another decimal mark; use one throughout")
    marked = commas or (points if mark == ";" else [])
    if marked and all(_GROUPED.fullmatch(cell) for _, cell in marked) and len(marked) < len(cells):
        line, cell = marked[0]
        raise ValueError(f"{cell} on line {line} may be in thousands or a decimal; save it without thousands marks")


def _values(row: Row, width: int) -> list[float]:
    for cell in row.cells:
        if not _NUMBER.fullmatch(cell):
            raise ValueError(f"line {row.line} has {repr(cell[:30]) if cell else 'an empty cell'} in place of a number")
    if len(row.cells) != width:
        raise ValueError(f"line {row.line} has {len(row.cells)} numbers, but the first row has {width}")
    return [float(cell.replace(",", ".")) for cell in row.cells]
