"""Tables as papers print them: methods down, test sets across, and the best of each column in bold."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from tabulate import tabulate

from udke_jax.evaluation.score import Row
from udke_jax.reporting import text

_QUOTED = "Quoted from a publication, and not measured here."


class Score(NamedTuple):
    name: str
    digits: int
    best: Callable[..., float] | None = max  # None if it is not known which way is better.


class Figure(NamedTuple):
    text: str
    bold: bool = False


class Line(NamedTuple):
    label: str
    quoted: bool
    cells: list[list[Figure]]


class Table(NamedTuple):
    caption: str
    headings: list[str]
    lines: list[Line]


def table(caption: str, rows: Sequence[Row], scores: Sequence[Score], labels: Mapping[str, str]) -> Table:
    """Of a summary's rows, in their order. Those that were given the true kernel do not compete for the best."""
    several = {key: len({row.get(key) for row in rows}) > 1 for key in ("scale", "noise")}

    def heading(row: Row) -> str:
        noise = row.get("noise")
        shown = noise is not None and (noise or several["noise"])
        return ", ".join(filter(None, [row["set"], f"noise {noise:g}" if shown else "", row.get("kernel")]))

    headings = list(dict.fromkeys(map(heading, rows)))
    lines: dict[tuple[object, ...], Line] = {}
    for row in rows:
        in_column = [other for other in rows if heading(other) == heading(row) and other["scale"] == row["scale"]]
        rivals = list(filter(_competes, in_column))
        label = f"x{row['scale']} " * several["scale"] + labels.get(row["method"], row["method"])
        quoted = row.get("quoted", False)
        line = lines.setdefault((row["scale"], row["method"], quoted), Line(label, quoted, [[] for _ in headings]))
        figures = [Figure("failed")] if row.get("failed") else [_figure(row, score, rivals) for score in scores]
        line.cells[headings.index(heading(row))] = figures
    return Table(caption, headings, list(lines.values()))


def _competes(row: Row) -> bool:
    return not row["method"].endswith("true-kernel")


def _figure(row: Row, score: Score, rivals: Sequence[Row]) -> Figure:
    """Figures that print alike are equally good."""
    if score.name not in row:
        return Figure("-")
    value = round(row[score.name], score.digits)
    values = [round(rival[score.name], score.digits) for rival in rivals if score.name in rival]
    best = score.best is not None and _competes(row) and len(values) > 1 and value == score.best(values)
    return Figure(f"{value:.{score.digits}f}", best)


def _body(shown: Table, escape: Callable[[str], str], bold: str, dagger: str, style: str) -> str:
    def cell(figures: list[Figure]) -> str:
        return " / ".join(bold % figure.text if figure.bold else figure.text for figure in figures) or "-"

    rows = [[escape(line.label) + dagger * line.quoted, *map(cell, line.cells)] for line in shown.lines]
    headings = ["Method", *map(escape, shown.headings)]
    return tabulate(rows, headings, style, disable_numparse=True, colalign=["left", *["center"] * len(shown.headings)])


def markdown(tables: Sequence[Table]) -> str:
    written = []
    for each in tables:
        note = f"\n† {_QUOTED}\n" * any(line.quoted for line in each.lines)
        written.append(
            f"### {text.markdown(each.caption)}\n\n{_body(each, text.markdown, '**%s**', '†', 'pipe')}\n{note}"
        )
    return "\n".join(written)


def latex(tables: Sequence[Table]) -> str:
    """It needs no package. tabulate's own escapes miss `|`, and a `[` or `*` that starts a row."""
    written = []
    for each in tables:
        note = rf" $^\dagger${_QUOTED}" * any(line.quoted for line in each.lines)
        columns = zip(*(line.cells for line in each.lines), strict=True)
        width = sum(max(map(len, column)) for column in columns)
        size = r"\small" if width <= 10 else r"\scriptsize" if width <= 16 else r"\tiny"
        body = _body(each, text.latex, r"\textbf{%s}", r"$^\dagger$", "latex_raw")
        caption = rf"\caption{{{text.latex(each.caption)}.{note}}}"
        written.append("\n".join([r"\begin{table*}\centering" + size, caption, body, r"\end{table*}", ""]))
    return "\n".join(written)
