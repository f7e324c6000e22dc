"""Where a run reports: `metrics.jsonl` and TensorBoard."""

from __future__ import annotations

import json
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from udke_jax.io.atomic import write_text
from udke_jax.io.extras import require
from udke_jax.io.pixels import from_float, to_rgb

if TYPE_CHECKING:
    from collections.abc import Mapping
    from pathlib import Path

VERSION = 1


class Journal:
    def __init__(self, folder: Path, resumed_at: int) -> None:
        """Rows past the checkpoint are dropped, since those steps are about to be taken again."""
        self.path = folder / "metrics.jsonl"
        lines = self.path.read_text().splitlines(keepends=True) if self.path.exists() else []
        write_text(self.path, "".join(s for s in lines if s.endswith("}\n") and json.loads(s)["step"] <= resumed_at))
        self.board = require("tensorboardX", "train").SummaryWriter(
            str(folder / "tensorboard"), purge_step=resumed_at + 1
        )

    def write(self, step: int, row: Mapping[str, Any], pictures: Mapping[str, np.ndarray] | None = None) -> None:
        row = {key: value for key, value in row.items() if isinstance(value, str) or math.isfinite(value)}
        with self.path.open("a") as file:
            file.write(json.dumps({"step": step, **row, "format_version": VERSION}) + "\n")
        for key, value in row.items():
            if not isinstance(value, str):
                self.board.add_scalar(key, value, step)
        for key, picture in (pictures or {}).items():
            self.board.add_image(key, from_float(to_rgb(picture), np.uint8), step, dataformats="HWC")

    def close(self) -> None:
        self.board.close()
