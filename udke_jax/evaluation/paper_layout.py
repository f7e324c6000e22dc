"""Summary rows in the layout of the paper's tables, as Markdown and as LaTeX."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

from tabulate import tabulate

from udke_jax.reporting import text

if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence

    from udke_jax.evaluation.score import Row

GAUSSIANS = {"fkp-isotropic": "Isotropic", "fkp": "Anisotropic"}
_LABELS = {"bicubic": "Bicubic", "model": "Ours", "true-kernel": "Upper bound"}
_DIGITS = {"psnr_rgb": 2, "ssim_rgb": 4, "psnr_y": 2, "ssim_y": 4, "kernel_psnr": 1}


class Table(NamedTuple):
    caption: str
    columns: list[tuple[str, float]]  # The set and the noise level.
    rows: list[list[str]]  # A label, and then a cell for each column.


def tables(rows: Sequence[Row]) -> Iterator[Table]:
    real = [row for row in rows if row["protocol"] == "paper"]
    for scale in sorted({row["scale"] for row in real}):
        of_scale = [row for row in real if row["scale"] == scale]
        yield _table(f"x{scale}: PSNR / SSIM in RGB", of_scale, ("psnr_rgb", "ssim_rgb"))
    yield _table("Kernel PSNR", [row for row in real if "kernel_psnr" in row], ("kernel_psnr",))
    for protocol, kind in GAUSSIANS.items():
        if found := [row for row in rows if row["protocol"] == protocol]:
            yield _table(
                f"{kind} Gaussians: PSNR / SSIM in Y / kernel PSNR", found, ("psnr_y", "ssim_y", "kernel_psnr")
            )


def _table(caption: str, rows: Sequence[Row], scores: Sequence[str]) -> Table:
    def rank(line: tuple[int, str]) -> tuple[int, float]:
        """Other methods stand between bicubic and ours."""
        return line[0], list(_LABELS).index(line[1]) if line[1] in _LABELS else 0.5

    def cell(row: Row | None) -> str:
        found = [f"{row[name]:.{_DIGITS[name]}f}" for name in scores if row and name in row]
        return (" / ".join(found) or "-") + "*" * bool(row and row["failed"])

    columns = list(dict.fromkeys((row["set"], row["noise"]) for row in rows))
    by_line: dict[tuple[int, str], dict[Any, Row]] = {}
    for row in rows:
        by_line.setdefault((row["scale"], row["method"]), {})[row["set"], row["noise"]] = row
    several, lines = len({scale for scale, _ in by_line}) > 1, []
    for scale, method in sorted(by_line, key=rank):
        label = f"x{scale} " * several + _LABELS.get(method, method.removesuffix("/"))
        lines.append([label, *(cell(by_line[scale, method].get(column)) for column in columns)])
    return Table(caption, columns, lines)


def markdown(rows: Sequence[Row]) -> str:
    def written(table: Table) -> str:
        headings = ["", *(f"{text.markdown(name)}, noise {noise:g}" for name, noise in table.columns)]
        cells = [[text.markdown(cell) for cell in row] for row in table.rows]
        return f"### {table.caption}\n\n{tabulate(cells, headings, 'github', disable_numparse=True)}\n"

    return "\n".join(map(written, tables(rows)))


def latex(rows: Sequence[Row]) -> str:
    def written(table: Table) -> str:
        names = [name for name, _ in table.columns]
        sets = {name: names.count(name) for name in names}
        lines = [
            ["Set", *(rf"\multicolumn{{{count}}}{{c}}{{{text.latex(name)}}}" for name, count in sets.items())],
            [r"$\sigma$", *(f"{noise:g}" for _, noise in table.columns)],
            *([text.latex(cell) for cell in row] for row in table.rows),
        ]
        body = [" & ".join(line) + r" \\" for line in lines]
        head = rf"\begin{{tabular}}{{l{''.join('|' + 'c' * count for count in sets.values())}}}"
        opening = [r"\begin{table*}\centering\tiny", rf"\caption{{{table.caption}}}", head, r"\hline"]
        return "\n".join([*opening, *body[:2], r"\hline", *body[2:], r"\hline", r"\end{tabular}", "\\end{table*}\n"])

    return "\n".join(map(written, tables(rows)))
