"""The page behind `udke serve`.

`server` answers the browser, `jobs` holds each picture and takes their runs in turn, and `worker` is the process in
which `restore` does the work. Only that process loads JAX. The page itself is in `static/`.
"""

from pathlib import Path
from typing import Any, NamedTuple

Message = dict[str, Any]  # Its "step" says how far a run is.


class Order(NamedTuple):
    """One run, as the page asks for it."""

    upload: Path
    name: str
    folder: Path  # For the results. Deleting it stops the run at its next report.
    settings: str  # The form's values, as a query string.
    region: str  # X,Y,W,H, or empty for the part with the most detail.
    whole: bool  # Otherwise a large picture gets only a preview.
    frames: tuple[str, ...] = ()  # The names of further pictures to merge into it. See `frame_path`.


def frame_path(upload: Path, index: int) -> Path:
    """Where a job keeps its pictures after the first, which has the index 0."""
    return upload.with_name(f"frame{index}")
