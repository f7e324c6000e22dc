"""Noticing LR pictures in a folder that is about to be taken for truths, whatever they are called."""

from __future__ import annotations

import difflib
import warnings
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image

from udke_jax.evaluation.metrics import luma
from udke_jax.evaluation.names import folder_role, folder_scale, marks_of, stem
from udke_jax.io import images

if TYPE_CHECKING:
    from jaxtyping import Float

PROBES = 6  # Small pictures that are compared with larger ones. Decoding them all would take as long as scoring.


def check_truths(folder: Path, paths: list[Path], insist: bool = False) -> None:
    """Warn of LR pictures among these. If they are many, refuse, unless the user insists that all are truths."""
    copies, share = _shrunk_copies(paths)
    if copies:
        small, large = (path.relative_to(folder) for path in copies)
        cause = f"{folder} looks like LR and HR together: {small} is a smaller copy of {large}"
        if share >= 0.2 and not insist:
            raise ValueError(f"{cause}. Name the sides with --lr DIR --hr DIR, or degrade it all with --hr DIR alone")
        warnings.warn(f"{cause}. Both are taken for truths and degraded", stacklevel=2)
    elif named := next((path for path in paths if _named_lr(path, folder)), None):
        warnings.warn(
            f"{named} is named like an LR picture, but is taken for a truth and degraded again; "
            "to score ready-made pairs, pass --lr DIR --hr DIR",
            stacklevel=2,
        )


def _named_lr(path: Path, folder: Path) -> bool:
    top = folder.resolve()
    folders = [top.name, *path.relative_to(folder).parts[:-1], *[top.parent.name] * bool(folder_scale(top.name))]
    return marks_of(stem(path.name)).role == "lr" or "lr" in map(folder_role, folders)


def _shrunk_copies(paths: list[Path]) -> tuple[tuple[Path, Path] | None, float]:
    """A picture with the larger one that it was shrunk from, and the estimated share of such pictures."""
    by_size: dict[tuple[int, int], list[Path]] = {}
    for path in paths:
        if size := _size(path):
            by_size.setdefault(size, []).append(path)
    larger: dict[tuple[int, int], list[Path]] = {}
    for (width, height), group in by_size.items():
        for scale in range(2, 9):
            for size in {(width // scale, height // scale), (-(-width // scale), -(-height // scale))}:
                larger.setdefault(size, []).extend(group)
    suspects = [(path, larger[size]) for size, group in by_size.items() if size in larger for path in group]
    probes, found = suspects[:: max(-(-len(suspects) // PROBES), 1)], []
    thumbnail = cache(_thumbnail)
    for small, options in probes:
        closest = list(map(Path, difflib.get_close_matches(str(small), map(str, options), 3, 0)))
        # Names may share nothing, but the two sides are then usually in the same order.
        rank = next(group.index(small) for group in by_size.values() if small in group)
        for large in dict.fromkeys([*closest, options[rank % len(options)]]):
            if small != large and thumbnail(small) @ thumbnail(large) > 0.97:
                found.append((small, large))
                break
    return (found[0], len(found) / len(probes) * len(suspects) / len(paths)) if found else (None, 0)


def _size(path: Path) -> tuple[int, int] | None:
    """From the header alone."""
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path) as image:
            return image.size
    except (ValueError, OSError, SyntaxError, Image.DecompressionBombError):
        return None  # If it is damaged, scoring names it.


def _thumbnail(path: Path) -> Float[np.ndarray, " 256"]:
    """With mean 0 and norm 1, so that a dot product is a correlation. All 0 for a flat or damaged picture."""
    try:
        plane = luma(images.read_rgb(path)).astype(np.float32)
    except (ValueError, OSError):
        return np.zeros(256)
    small = np.asarray(Image.fromarray(plane).resize((16, 16), Image.Resampling.BILINEAR), np.float64).ravel()
    small -= small.mean()
    return small / max(float(np.linalg.norm(small)), 1e-2)
