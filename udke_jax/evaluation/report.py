"""Means over the rows, and the tables, figures and files that show them."""

from __future__ import annotations

import csv
import io
import json
import re
from statistics import fmean
from typing import TYPE_CHECKING, Any

from tabulate import tabulate

from udke_jax.evaluation.metrics import psnr
from udke_jax.reporting import figures, text
from udke_jax.storage import versioned
from udke_jax.storage.paths import names, refuse_existing, taken, write_bytes, write_text

if TYPE_CHECKING:
    from collections.abc import Callable, Mapping, Sequence

    from udke_jax.evaluation.cases import Case, Picture
    from udke_jax.evaluation.score import Output, Row
    from udke_jax.storage.paths import Location


FORMAT, VERSION = "udke-jax-results", 1
_TABLES = ("summary.csv", "images.csv", "summary.md", "summary.tex")
_MEANS = ("psnr_rgb", "ssim_rgb", "psnr_y", "ssim_y", "kernel_psnr", "lr_psnr", "seconds")
CONVENTIONS = ("crop", "grid")
_HEADINGS = {
    "psnr_rgb": "PSNR RGB",
    "ssim_rgb": "SSIM RGB",
    "psnr_y": "PSNR Y",
    "ssim_y": "SSIM Y",
    "kernel_psnr": "kernel PSNR",
    "kernel_support": "support",
    "lr_psnr": "LR PSNR",
}
_SIDE = 144  # HR pixels.


def summarise(rows: Sequence[Row], by: Sequence[str] = ("set", "scale", "noise")) -> list[Row]:
    """One row for each group and method, with how many images are in its means and how many failed."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in by), []).append(row)
    summary = []
    for key, group in groups.items():
        failed = sum("error" in row for row in group)
        for method in dict.fromkeys(row["method"] for row in group if "method" in row) or ["none"]:
            scored = [row for row in group if row.get("method") == method]
            line = {**dict(zip(by, key, strict=True)), "method": method, "images": len(scored), "failed": failed}
            line |= {
                name: fmean(row[name] for row in scored)
                for name in _MEANS
                if scored and all(name in row for row in scored)
            }
            if supports := sorted({row["kernel_support"] for row in scored if "kernel_support" in row}):
                line["kernel_support"] = "/".join(map(str, supports))
            summary.append(line)
    return summary


def _cells(summary: Sequence[Row], escape: Callable[[str], str]) -> tuple[list[str], list[list[str]]]:
    order = ("set", "scale", "noise", "kernel", "method", "images", "failed", *_HEADINGS, "seconds", *CONVENTIONS)
    columns = [name for name in order if any(name in row for row in summary)]

    def cell(name: str, value: Any) -> str:
        if name in _MEANS and value is not None:
            return f"{value:.{2 if 'psnr' in name else 4}f}"
        return "-" if value is None else escape(f"{value:g}" if isinstance(value, float) else str(value))

    return [_HEADINGS.get(name, name) for name in columns], [[cell(n, row.get(n)) for n in columns] for row in summary]


def table(summary: Sequence[Row], style: str = "terminal") -> str:
    escape, layout = {
        "terminal": (text.printable, "simple"),
        "markdown": (text.markdown, "github"),
        "latex": (text.latex, "latex_raw"),
    }[style]
    headings, cells = _cells(summary, escape)
    return tabulate(cells, headings, layout, disable_numparse=True)


def _csv(rows: Sequence[Row]) -> str:
    buffer = io.StringIO()
    columns = dict.fromkeys(key for row in rows for key in row)
    writer = csv.DictWriter(buffer, sorted(columns, key=CONVENTIONS.__contains__))
    writer.writeheader()
    writer.writerows({k: text.spreadsheet(v) if isinstance(v, str) else v for k, v in row.items()} for row in rows)
    return buffer.getvalue()


def check_folder(folder: Location, overwrite: bool) -> None:
    """Refuse a folder in which `write` would replace anything but an earlier report that is to be overwritten."""
    if versioned.is_ours(folder / "results.json", FORMAT):
        refuse_existing(folder / "results.json", overwrite)
        return
    drawn = [f"figures/{name}" for name in names(folder / "figures") if re.fullmatch(r"set\d+_case\d+\.png", name)]
    for name in ("results.json", *_TABLES, *drawn):
        if taken(folder / name):
            raise FileExistsError(f"{folder / name} is in the way, and we did not write it; choose another folder")


def write(
    folder: Location, settings: dict[str, Any], rows: Sequence[Row], summary: Sequence[Row], drawn: Mapping[str, bytes]
) -> None:
    """`results.json` comes first, since it marks the other files as ours."""
    scored, failures = ([row for row in rows if ("error" in row) == bad] for bad in (False, True))
    content = {**settings, "summary": summary, "images": scored, "failures": failures}
    write_text(
        folder / "results.json", json.dumps(versioned.stamp(FORMAT, VERSION, content), indent=1, allow_nan=False)
    )
    tables = _csv(summary), _csv(rows), table(summary, "markdown") + "\n", table(summary, "latex") + "\n"
    for name, written in zip(_TABLES, tables, strict=True):
        write_text(folder / name, written)
    for name, figure in drawn.items():
        write_bytes(folder / "figures" / name, figure)


def read(folder: Location) -> dict[str, Any]:
    return versioned.read(folder / "results.json", FORMAT, VERSION)


def case_figure(scale: int, case: Case, truth: Picture | None, low: Picture, outputs: dict[str, Output]) -> bytes:
    small = figures.detailed_crop(low, _SIDE // scale)
    large = figures.scaled(small, scale)

    def crops(methods: list[str]) -> list[figures.Panel]:
        return [
            (name + (f", {psnr(image.clip(0, 1), truth):.2f} dB" if truth is not None else ""), image[large])
            for name in methods
            for image in [outputs[name].image]
        ]

    stages = [name for name in outputs if name.startswith("stage ")]
    methods = [("input", low[small]), *crops([name for name in outputs if name not in stages])]
    kernels = [(f"kernel: {name}", output.kernel) for name, output in outputs.items() if output.kernel is not None]
    if truth is not None:
        methods.append(("truth", truth[large]))
    if case.kernel is not None:
        kernels.append(("kernel: truth", case.kernel))
    return figures.panels([row for row in (methods, crops(stages), kernels) if row], case.name)
