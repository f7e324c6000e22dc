"""Reading kernels from CSV and plain text, as MATLAB, NumPy, pandas, R and spreadsheets save them."""

import csv
import re

import numpy as np

from udke_jax.kernels.checks import Matrix

Rows = dict[int, list[str]]  # The cells of each line that has any, by the line's number.

MOST_LINES = 100_000
MOST_CELLS = 2_000_000
_is_number = re.compile(r"[+-]?((\d+([.,]\d+|\.)?|[.,]\d+)(e[+-]?\d+)?|nan|inf)", re.I).fullmatch
_is_grouped = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}").fullmatch  # A thousand and more, or a little over one?
_COMMENT = re.compile(r"^\s*%.*|(^|\s)#(?![A-Z¡]).*")  # But not a spreadsheet's #N/A.


def parse(content: bytes) -> list[Matrix]:
    """One kernel, or several square ones with empty lines between them, or none if the text is prose.

    Lines of words above and below the table are titles. A row of numbers never is.
    """
    # Only the numbers matter. They are the same in every code page, and UTF-16 adds just zeros and a mark to them.
    text = content.decode("utf-8-sig", "replace").replace("\0", "").removeprefix("\ufffd\ufffd")
    lines = text.replace("\N{MINUS SIGN}", "-").splitlines()
    if len(lines) > MOST_LINES or sum(1 for _ in re.finditer(r"[,;\t]|[^\s,;] ", text)) > MOST_CELLS:
        raise ValueError(f"it is past the limit of {MOST_LINES:,} lines or {MOST_CELLS:,} cells; save it as .npy")
    readings = {mark: _split(lines, mark) for mark in ";\t ,"}  # Commas come last, since they may be decimal.
    mark = max(readings, key=lambda mark: sum(map(_numbers, readings[mark].values())))
    rows = _table(readings[mark], mark)
    if not rows:
        return []
    _check(rows, mark)
    matrix = np.array([[float(cell.replace(",", ".")) for cell in cells] for cells in rows.values()])
    if matrix.shape[1] == 3 and _is_full_grid(matrix[:, 0], matrix[:, 1]):
        raise ValueError("it looks like a list of positions and weights; save the kernel as a matrix")
    blocks = np.split(matrix, np.flatnonzero(np.diff(list(rows)) > 1) + 1)
    return blocks if {len(block) for block in blocks} == {matrix.shape[1]} != {1} else [matrix]


def _split(lines: list[str], mark: str) -> Rows:
    rows = {}
    for number, line in enumerate(lines, 1):
        line = _COMMENT.sub("", line).rstrip(",; \t")
        cells = line.split() if mark == " " else next(csv.reader([line], delimiter=mark, skipinitialspace=True))
        if any(cells):
            rows[number] = [cell.strip() for cell in cells]
    return rows


def _numbers(cells: list[str]) -> int:
    return sum(1 for cell in cells if _is_number(cell))


def _is_full_grid(rows: np.ndarray, columns: np.ndarray) -> bool:
    """Whether there is one entry for each pair of their values, and at least 3x3."""
    return len(rows) == len(set(rows)) * len(set(columns)) > 8


def _counts(cells: list[str]) -> bool:
    """Whether they are 0, 1, 2 or 1, 2, 3 and so on, as pandas and R number rows and columns."""
    numberings = ([str(start + i) for i in range(len(cells))] for start in (0, 1))
    return len(cells) > 2 and cells in numberings


def _table(rows: Rows, mark: str) -> Rows:
    """Without titles, a spreadsheet's empty margin, and row names under an empty corner."""
    corner, *names = [cells[0] for cells in rows.values()] or [""]
    if not corner and _counts(names):
        rows = {number: cells[1:] for number, cells in list(rows.items())[1:]}
    data = [number for number, cells in rows.items() if 2 * _numbers(cells) > sum(map(bool, cells))]
    if not data:
        return {}
    if mark != " ":  # A broken first or last row must not pass for a title.
        width = len(rows[data[0]])
        data += [number for number, cells in rows.items() if _numbers(cells) and len(cells) == width]
    span = range(min(data), max(data) + 1)
    rows = {number: cells for number, cells in rows.items() if number in span}
    margin = min(list(map(bool, cells)).index(True) for cells in rows.values())
    return {number: cells[margin:] for number, cells in rows.items()}


def _check(rows: Rows, mark: str) -> None:
    """Refuse what is no table of numbers, or can be read in two ways."""
    first, *rest = rows.values()
    for number, cells in rows.items():
        for cell in cells:
            if not _is_number(cell):
                found = repr(cell[:30]) if cell else "an empty cell"
                raise ValueError(f"line {number} has {found} in place of a number; start any line of remarks with #")
        if len(cells) != len(first):
            raise ValueError(f"line {number} has {len(cells)} numbers, but the first row has {len(first)}")
    cells = [cell for row in rows.values() for cell in row]
    commas = [cell for cell in cells if "," in cell]
    points = [cell for cell in cells if "." in cell]
    if commas and points:
        raise ValueError(f"it has both {commas[0]} and {points[0]}; use one decimal mark, and none for thousands")
    marked = points if points and mark == ";" else commas
    if 0 < len(marked) < len(cells) and all(map(_is_grouped, marked)):
        raise ValueError(f"{marked[0]} may be in thousands or a decimal; save it without thousands marks")
    if mark == "," and len(first) == 2 and not (points or commas):
        raise ValueError(f"{','.join(first)} may be two numbers or a decimal; use decimal points, or semicolons")
    for name, line in (("row", first), ("column", [row[0] for row in rows.values()])):
        # Small or square tables of whole numbers often count up by chance.
        by_chance = not (points or commas) and (len(first) == len(rows) or line == ["1", "2", "3"])
        if rest and first[1:] and _counts(line) and not by_chance:
            raise ValueError(
                f"its first {name} counts {', '.join(line[:3])}, so it may be labels or weights; "
                "save it without a header and an index, or divide it by its sum"
            )
