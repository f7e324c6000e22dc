"""The files of `udke kernels`: a pool, its contact sheet and its table."""

from __future__ import annotations

import csv
import io
from pathlib import Path
from typing import TYPE_CHECKING

from udke_jax.kernels.files import is_pool, pool_bytes
from udke_jax.kernels.ops import ellipse
from udke_jax.reporting import figures
from udke_jax.reporting.text import spreadsheet
from udke_jax.storage.paths import refuse_existing, taken, write_bytes, write_text

if TYPE_CHECKING:
    from udke_jax.photo.files import FileEstimate

SHOWN = 96  # The most kernels on the contact sheet.


def check_outputs(pool: Path, overwrite: bool) -> tuple[Path, Path]:
    """The sheet's and the table's names. The user did not give these, so they replace only an earlier pool's."""
    refuse_existing(pool, overwrite)
    beside = pool.with_suffix(".png"), pool.with_suffix(".csv")
    for path in beside:
        if taken(path) and not is_pool(pool):
            raise FileExistsError(f"{path} is in the way, and we did not write it; choose another name for the pool")
    return beside


def write(pool: Path, found: dict[str, FileEstimate], left_out: dict[str, str], scale: int) -> None:
    sheet, table = _contact_sheet(found), _table(found, left_out)
    write_bytes(pool, pool_bytes({name: estimate.kernel for name, estimate in found.items()}, scale))
    write_bytes(pool.with_suffix(".png"), sheet)
    write_text(pool.with_suffix(".csv"), table)


def _table(found: dict[str, FileEstimate], left_out: dict[str, str]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["photo", "long_width", "short_width", "angle", "noise", "compression", "left_out"])
    for name, (kernel, noise, compression) in found.items():
        writer.writerow([spreadsheet(name), *(f"{value:.2f}" for value in (*ellipse(kernel), noise, compression)), ""])
    writer.writerows([spreadsheet(name), *[""] * 5, spreadsheet(reason)] for name, reason in left_out.items())
    return text.getvalue()


def _contact_sheet(found: dict[str, FileEstimate]) -> bytes:
    names = list(found)[:: -(-len(found) // SHOWN)]
    panels = [(Path(name).name[-18:], found[name].kernel) for name in names]
    title = f"{len(names)} of {len(found)} kernels" if len(names) < len(found) else ""
    return figures.panels([panels[start : start + 8] for start in range(0, len(panels), 8)], title, inches=1.6)
