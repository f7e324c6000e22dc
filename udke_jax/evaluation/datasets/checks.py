"""Checks on a set before it is scored: LR pictures among its truths, and pairs that lie off their grid."""

from __future__ import annotations

import difflib
import warnings
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage.filters import window
from skimage.registration import phase_cross_correlation

from udke_jax.choices import GRIDS
from udke_jax.evaluation.datasets.names import folder_role, folder_scale, marks_of, stem
from udke_jax.evaluation.metrics import luma
from udke_jax.imagefiles.sets import Ranges
from udke_jax.resampling.interpolation import bicubic

if TYPE_CHECKING:
    from jaxtyping import Float

    from udke_jax.evaluation.cases import Picture, TestSet


PROBES = 6  # Small pictures that are compared with larger ones. Decoding them all would take as long as scoring.
SIDE = 160  # LR pixels from the middle of each picture.
SAMPLE = 12  # Pairs that are measured.
VISIBLE = 0.3  # HR pixels. The nearest two grids, at x2, are 0.5 apart.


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
        plane = luma(Ranges().read(path)).astype(np.float32)
    except (ValueError, OSError):
        return np.zeros(256)
    small = np.asarray(Image.fromarray(plane).resize((16, 16), Image.Resampling.BILINEAR), np.float64).ravel()
    small -= small.mean()
    return small / max(float(np.linalg.norm(small)), 1e-2)


def pair_shift(truth: Picture, low: Picture, scale: int, offset: float) -> Float[np.ndarray, " 2"] | None:
    """LR pixel i lies at `scale * i + offset + shift`, down and right. None if there is too little detail to tell."""
    top, left = (max(n - SIDE, 0) // 2 for n in low.shape[:2])
    low = low[top : top + SIDE, left : left + SIDE]
    truth = truth[top * scale : (top + SIDE) * scale, left * scale : (left + SIDE) * scale]
    if min(low.shape[:2]) < 16:
        return None
    # This band is below LR's aliasing, and above the shading whose broad peak the window would pull towards 0.
    taper = np.outer(*(window("hann", n) for n in truth.shape[:2]))
    sharp, soft = (
        taper * ndimage.gaussian_laplace(plane - plane.mean(), scale)
        for plane in (luma(truth).astype(np.float64), luma(bicubic(low, scale, offset)).astype(np.float64))
    )
    if min(sharp.std(), soft.std()) < 1e-4 / scale**2:
        return None
    shift, error, _ = phase_cross_correlation(sharp, soft, upsample_factor=50, normalization=None)
    return shift if error < 0.8 else None  # Or the peak is chance: the correlation is below 0.6.


def set_shift(test_set: TestSet) -> Float[np.ndarray, " 2"] | None:
    """The median shift of a sample of the pairs."""
    shifts = []
    for case in test_set.cases[:: -(-len(test_set.cases) // SAMPLE)]:
        try:
            truth, low = case.load()
        except (ValueError, OSError):
            continue  # Scoring names it.
        if truth is None:
            return None
        if (shift := pair_shift(truth, low, test_set.scale, test_set.protocol.offset(test_set.scale))) is not None:
            shifts.append(shift)
    return np.median(shifts, 0) if shifts else None


def shift_warning(test_set: TestSet, shift: Float[np.ndarray, " 2"]) -> str | None:
    """What to tell the user, if the shift is large enough to lower the scores."""
    if np.abs(shift).max() < VISIBLE:
        return None
    protocol, half = test_set.protocol, (test_set.scale - 1) / 2
    remedy = "no grid fits, so the pairs may not be registered"
    for name, grid in GRIDS.items():
        if np.abs(shift - (grid - protocol.grid) * half).max() < VISIBLE:
            remedy = f"they fit the {name} grid" + f", so pass --align {name}" * (protocol.name == "pairs")
    return (
        f"the LR pixels lie {shift[0]:+.2f} HR pixels down and {shift[1]:+.2f} right of the {protocol.grid_name} "
        f"grid, which lowers every score; {remedy}"
    )
