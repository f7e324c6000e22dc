"""Means over the rows, and the tables, figures and files that show them."""

import contextlib
import csv
import io
import json
import re
import tempfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
from tabulate import tabulate

from udke_jax.evaluation import layout
from udke_jax.evaluation.cases import Case, Picture, TestSet
from udke_jax.evaluation.datasets import stored
from udke_jax.evaluation.datasets.names import some, stem
from udke_jax.evaluation.metrics import psnr
from udke_jax.evaluation.score import Output, Row
from udke_jax.reporting import figures, text
from udke_jax.storage import paths, versioned
from udke_jax.storage.outputs import check_outputs

FORMAT, VERSION = "udke-jax-results", 1
_FILES = ("results.json", "summary.csv", "images.csv", "summary.md", "summary.tex")
MEANS = ("psnr_rgb", "ssim_rgb", "psnr_y", "ssim_y", "kernel_psnr", "lr_psnr", "seconds")
_CONVENTIONS = ("crop", "grid")
_HEADINGS = {
    "psnr_rgb": "PSNR RGB",
    "ssim_rgb": "SSIM RGB",
    "psnr_y": "PSNR Y",
    "ssim_y": "SSIM Y",
    "kernel_psnr": "kernel PSNR",
    "kernel_support": "support",
    "lr_psnr": "LR PSNR",
}
_LABELS = ("set", "scale", "noise", "kernel", "method", "images", "failed")
RESERVED = {*_LABELS, *MEANS, *_HEADINGS, *_CONVENTIONS, "image", "error", "noise_used", "passes", "quoted"}
_SIDE = 144  # HR pixels.


def summarise(rows: Sequence[Row], by: Sequence[str] = ("set", "scale", "noise"), own: Sequence[str] = ()) -> list[Row]:
    """One row for each group and method. A group in which any image failed has its counts, and no means.

    `own` names the user's metrics.
    """
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in by), []).append(row)
    summary = []
    for group in groups.values():
        failed = sum("error" in row for row in group)
        for method in dict.fromkeys(row["method"] for row in group if "method" in row) or ["none"]:
            scored = [row for row in group if row.get("method") == method]
            line = {key: group[0][key] for key in by} | {"method": method, "images": len(scored), "failed": failed}
            for name in () if failed else (*MEANS, *own):
                if all(name in row for row in scored):
                    line[name] = fmean(row[name] for row in scored)
            if "kernel_psnr" in line:
                line["kernel_support"] = "/".join(map(str, sorted({row["kernel_support"] for row in scored})))
            summary.append(line)
    return summary


def failure(row: Row) -> str:
    return f"{row['set']}: {row['image']}: {row['error']}"


def raise_failures(rows: Sequence[Row], cases: int) -> None:
    if failed := [row for row in rows if "error" in row]:
        share = "all" if len(failed) == cases else f"{len(failed)} of"
        causes = some(dict.fromkeys(f"[{failure(row)}]" for row in failed), 10)
        raise ValueError(f"{share} {cases} cases failed, so their sets have no means; mend or remove them: {causes}")


def for_terminal(summary: Sequence[Row], own: Sequence[str] = ()) -> str:
    """A line for each row, with every score."""
    order = (*_LABELS, *_HEADINGS, *own, "seconds", *_CONVENTIONS)
    columns = [name for name in order if any(name in row for row in summary)]

    def cell(name: str, value: Any) -> str:
        if value is None:
            return "-"
        if name in (*MEANS, *own):
            return f"{value:.{2 if 'psnr' in name else 4}f}"
        return text.printable(f"{value:g}" if isinstance(value, float) else str(value))

    cells = [[cell(name, row.get(name)) for name in columns] for row in summary]
    return tabulate(cells, [text.printable(_HEADINGS.get(name, name)) for name in columns], disable_numparse=True)


def for_paper(summary: Sequence[Row], own: Sequence[layout.Score], in_rgb: bool) -> list[layout.Table]:
    """The image's scores in the colour space that the protocol's papers use, then in the other, then the kernel's."""
    first, second = ("rgb", "y") if in_rgb else ("y", "rgb")
    kinds = {
        " / ".join([f"PSNR / SSIM in {first.upper()}", *(score.name for score in own)]): [*image_scores(first), *own],
        f"PSNR / SSIM in {second.upper()}": image_scores(second),
        "Kernel PSNR": [layout.Score("kernel_psnr", 2)],
    }
    if not any("psnr_rgb" in row or row.get("failed") for row in summary):
        kinds = {"LR PSNR, which shows consistency and not quality": [layout.Score("lr_psnr", 2, None)]}
    scales = ", ".join(dict.fromkeys(f"x{row['scale']}" for row in summary))
    conventions = "; ".join(
        dict.fromkeys(f"crop {row['crop']}, {row['grid']} grid" for row in summary if "crop" in row)
    )
    tables = []
    for caption, scores in kinds.items():
        rows = [row for row in summary if row.get("failed") or any(score.name in row for score in scores)]
        tables += [layout.table(f"{scales}: {caption} ({conventions})", rows, scores, {})] if rows else []
    return tables


def image_scores(space: str) -> list[layout.Score]:
    return [layout.Score(f"psnr_{space}", 2), layout.Score(f"ssim_{space}", 4)]


def _csv(rows: Sequence[Row]) -> str:
    buffer = io.StringIO()
    columns = dict.fromkeys(key for row in rows for key in row)
    writer = csv.DictWriter(buffer, sorted(columns, key=_CONVENTIONS.__contains__))
    writer.writeheader()
    for row in rows:
        writer.writerow({key: text.spreadsheet(cell) if isinstance(cell, str) else cell for key, cell in row.items()})
    return buffer.getvalue()


def read(folder: paths.Location) -> dict[str, Any]:
    return versioned.read(folder / "results.json", FORMAT, VERSION)


class Writer:
    """Writes one report into a folder. With `overwrite`, an earlier report goes first, but for what is an input."""

    def __init__(self, folder: paths.Location, inputs: list[paths.Location], overwrite: bool, figures: int) -> None:
        self.folder = folder
        self.inputs = inputs
        self.overwrite = overwrite
        self.figures = figures
        self.names: dict[int, str] = {}  # Of the pictures to save, by their case's id.
        self.saved: list[str] = []
        drawn = [name for name in paths.names(folder / "figures") if re.fullmatch(r"set\d+_case\d+\.png", name)]
        self.earlier = [f"figures/{name}" for name in drawn]
        check_outputs([folder / name for name in (*_FILES, *self.earlier)], inputs, overwrite)
        check_outputs([folder / "figures"], inputs, overwrite=True)

    def begin(self, sets_to_save: Sequence[TestSet]) -> None:
        for test_set in sets_to_save:
            stems = Counter((stem(case.name), case.noise) for case in test_set.cases)
            several = len({noise for _, noise in stems}) > 1
            for case in test_set.cases:
                # A picture keeps its suffix in its name if another differs from it only in that.
                name = stem(case.name) if stems[stem(case.name), case.noise] == 1 else case.name
                name = f"{test_set.name}/noise_{case.noise or 0:g}/{name}" if several else f"{test_set.name}/{name}"
                self.names[id(case)] = re.sub(r"[:\\]|(?<![^/])\.*(?![^/])", "_", name)  # It stays in the folder.
        files = [self.folder / file for name in self.names.values() for file in _saved_files(name)]
        check_outputs(files, self.inputs, self.overwrite)
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # There is no list to go by.
            for name in filter(stored.is_inside, read(self.folder)["saved"]):
                with contextlib.suppress(ValueError):  # It is an input now.
                    check_outputs([self.folder / name], self.inputs, overwrite=True)
                    self.earlier.append(name)
        paths.remove_files(self.folder, self.earlier)
        for name in _FILES:
            (self.folder / name).unlink(missing_ok=True)

    def add(
        self,
        number: int,
        test_set: TestSet,
        case: Case,
        truth: Picture | None,
        low: Picture,
        outputs: dict[str, Output],
    ) -> None:
        for index, shown in enumerate(test_set.cases[: self.figures], 1):
            if shown is case:
                figure = case_figure(test_set.scale, case, truth, low, outputs)
                paths.write_bytes(self.folder / "figures" / f"set{number}_case{index}.png", figure)
        if self.names:
            image, kernel = _saved_files(self.names[id(case)])
            result = next(reversed(outputs.values()))  # The model's comes last.
            with tempfile.TemporaryDirectory(prefix="udke-") as scratch:  # The folder may be in a bucket.
                stored.write_picture(Path(scratch, "image.png"), result.image, low)
                paths.write_bytes(self.folder / image, Path(scratch, "image.png").read_bytes())
            paths.write_bytes(self.folder / kernel, paths.npy_bytes(np.asarray(result.kernel)))
            self.saved += [image, kernel]

    def finish(
        self, settings: dict[str, Any], rows: Sequence[Row], summary: Sequence[Row], tables: Sequence[layout.Table]
    ) -> None:
        content = settings | {
            "saved": self.saved,
            "summary": summary,
            "images": [row for row in rows if "error" not in row],
            "failures": [row for row in rows if "error" in row],
        }
        results = json.dumps(versioned.stamp(FORMAT, VERSION, content), indent=1, allow_nan=False)
        texts = results, _csv(summary), _csv(rows), layout.markdown(tables), layout.latex(tables)
        for name, written in zip(_FILES, texts, strict=True):
            paths.write_text(self.folder / name, written)


def _saved_files(name: str) -> tuple[str, str]:
    return f"images/{name}.png", f"kernels/{name}.npy"


def case_figure(scale: int, case: Case, truth: Picture | None, low: Picture, outputs: dict[str, Output]) -> bytes:
    small = figures.detailed_crop(low, _SIDE // scale)
    large = figures.scaled(small, scale)

    methods = [("input", low[small])]
    stages: list[figures.Panel] = []
    for name, output in outputs.items():
        score = "" if truth is None else f", {psnr(output.image.clip(0, 1), truth):.2f} dB"
        (stages if name.startswith("stage ") else methods).append((name + score, output.image[large]))
    kernels = [(f"kernel: {name}", output.kernel) for name, output in outputs.items() if output.kernel is not None]
    if truth is not None:
        methods.append(("truth", truth[large]))
    if case.kernel is not None:
        kernels.append(("kernel: truth", case.kernel))
    return figures.panels([row for row in (methods, stages, kernels) if row], case.name)
