"""Where a run reports: `metrics.jsonl` and TensorBoard."""

from __future__ import annotations

import json
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from udke_jax.errors import require
from udke_jax.imagefiles.picture import from_float, to_rgb
from udke_jax.storage.paths import write_bytes

if TYPE_CHECKING:
    from collections.abc import Mapping
    from pathlib import Path

    from udke_jax.storage.paths import Location


VERSION = 1
_ROWS, _BOARD = "metrics.jsonl", "tensorboard"


class MetricWriter:
    def __init__(self, folder: Path, resumed_at: int, home: Location | None = None) -> None:
        """Rows past the checkpoint are dropped, since those steps are about to be taken again.

        A bucket cannot be appended to. Give it as `home`, and `publish` copies the files there from `folder`.
        """
        self.folder, self.home, self.path = folder, home, folder / _ROWS
        self.published: dict[Path, int] = {}
        earlier = (home or folder) / _ROWS
        lines = earlier.read_bytes().splitlines(keepends=True) if earlier.exists() else []
        kept = (line for line in lines if line.rstrip(b"\r\n").endswith(b"}") and line.endswith(b"\n"))
        write_bytes(self.path, b"".join(line for line in kept if json.loads(line)["step"] <= resumed_at))
        self.board = require("tensorboardX", "train").SummaryWriter(str(folder / _BOARD), purge_step=resumed_at + 1)

    def write(self, step: int, row: Mapping[str, Any], pictures: Mapping[str, np.ndarray] | None = None) -> None:
        row = {key: value for key, value in row.items() if isinstance(value, str) or math.isfinite(value)}
        with self.path.open("a") as file:
            file.write(json.dumps({"step": step, **row, "format_version": VERSION}) + "\n")
        for key, value in row.items():
            if not isinstance(value, str):
                self.board.add_scalar(key, value, step)
        for key, picture in (pictures or {}).items():
            self.board.add_image(key, from_float(to_rgb(picture), np.uint8), step, dataformats="HWC")

    def publish(self) -> None:
        if self.home is None:
            return
        for path in (self.path, *(self.folder / _BOARD).iterdir()):
            if self.published.get(path) != path.stat().st_size:
                content = path.read_bytes()
                whole = content[: content.rfind(b"\n") + 1] if path == self.path else content  # Rows keep coming.
                write_bytes(self.home / path.relative_to(self.folder).as_posix(), whole)
                self.published[path] = len(whole)

    def close(self) -> None:
        self.board.close()
