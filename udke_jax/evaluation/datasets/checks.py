"""Checks on the pixels of a set before it is scored: copies among its truths, wrong partners, and the grid."""

import dataclasses
import random
from functools import partial
from pathlib import Path
from typing import NoReturn

import numpy as np
from jaxtyping import Float
from PIL import Image
from scipy import ndimage
from skimage.filters import window
from skimage.registration import phase_cross_correlation

from udke_jax.choices import GRIDS
from udke_jax.evaluation.cases import Picture, TestSet
from udke_jax.evaluation.datasets.names import CHOOSE
from udke_jax.evaluation.metrics import luma
from udke_jax.imagefiles.sets import Ranges
from udke_jax.resampling import bicubic

Thumbnail = Float[np.ndarray, "16 16"]

SAMPLE = 400  # Truths that are compared with one another. Of 10,000 pairs taken for truths, that holds about four.
SIDE = 160  # LR pixels from the middle of each pair, on which its shift is measured.
# Correlations of thumbnails. In published sets partners reach 0.76 at least, and unrelated photos stay below 0.5.
SAME_SCENE = 0.9
PARTNERS = 0.6
_LEVIN = "pass --protocol levin, which scores each picture at its best shift"


def thumbnail(picture: Picture) -> Thumbnail:
    """Coarse enough to hide blur, and without the shading that unrelated pictures share."""
    small = np.asarray(Image.fromarray(luma(picture).astype(np.float32)).resize((16, 16), Image.Resampling.BILINEAR))
    return small - ndimage.gaussian_filter(small, 2)


def _unit(small: Thumbnail) -> Float[np.ndarray, " 256"]:
    """So that a dot product is a correlation. A picture that is flat to half a grey level is like no other."""
    return small.ravel() / max(np.linalg.norm(small), 8 / 255)


def check_truths(folder: Path, paths: list[Path], ranges: Ranges) -> None:
    """Refuse a folder that holds a smaller copy of any picture, or a blurred one of a third of them."""
    found = []
    for path in random.Random(0).sample(paths, min(len(paths), SAMPLE)):
        try:
            picture = ranges.read(path)
        except (ValueError, OSError):
            continue  # Scoring names it.
        small = thumbnail(picture)
        detail = np.square(np.diff(picture[..., 0])).sum() / max(small.var(), 1e-8)
        found.append((path.relative_to(folder), _unit(small), np.array(picture.shape[:2]), detail))
    blurred = {}
    for name, small, size, detail in found:
        for other, other_small, other_size, other_detail in found:
            if small @ other_small < SAME_SCENE:
                continue
            if (1.4 * size < other_size).all():
                _refuse_copies(folder, f"{name} is a smaller copy of {other}")
            if 2 * detail < other_detail:
                blurred[name] = f"{name} and {other} show one scene, and one of them is degraded"
    if blurred and 3 * len(blurred) >= len(found):
        _refuse_copies(folder, min(blurred.values()))


def _refuse_copies(folder: Path, cause: str) -> NoReturn:
    raise ValueError(f"{folder} looks like LR and HR together: {cause}. Move the copies out, or {CHOOSE}")


def pair_shift(truth: Picture, low: Picture, scale: int, offset: float) -> Float[np.ndarray, " 2"] | None:
    """LR pixel i lies at `scale * i + offset + shift`, down and right. None if there is too little detail to tell."""
    top, left = (max(n - SIDE, 0) // 2 for n in low.shape[:2])
    low = low[top : top + SIDE, left : left + SIDE]
    truth = truth[top * scale : (top + SIDE) * scale, left * scale : (left + SIDE) * scale]
    # This band is below LR's aliasing, and above the shading whose broad peak the window would pull towards 0. At
    # scale 1 it is coarser than a shake, whose brightest point would otherwise be taken for its centre.
    sigma = 8 if scale == 1 else scale
    if min(truth.shape[:2]) < 16 * min(sigma, 4):
        return None
    taper = np.outer(*(window("hann", n) for n in truth.shape[:2]))
    planes = [luma(side).astype(np.float64) for side in (truth, bicubic(low, scale, offset))]
    sharp, soft = (taper * ndimage.gaussian_laplace(plane - plane.mean(), sigma) for plane in planes)
    if min(sharp.std(), soft.std()) < 1e-4 / sigma**2:
        return None
    shift, error, _ = phase_cross_correlation(sharp, soft, upsample_factor=50, normalization=None)
    return shift if error < 0.8 else None  # Or the peak is chance: the correlation is below 0.6.


def check_pairs(test_set: TestSet) -> TestSet:
    """The set with its measured shift, in which each pair that does not match fails when it is loaded.

    Raises:
        ValueError: If the set as a whole lies off its grid.
    """
    protocol = test_set.protocol
    scale = test_set.scale
    truths = {}
    lows = {}
    shifts = {}
    faults = {}
    for case in test_set.cases:
        try:
            truth, low = case.load()
        except (ValueError, OSError):
            continue  # Scoring names it.
        if truth is None:
            return test_set
        sharp = thumbnail(truth)
        soft = thumbnail(low)
        truths[case.name] = _unit(sharp)
        # An upper bound on what noise adds to the thumbnail. A pair that differs by less cannot be told apart.
        noise = 12 * np.diff(luma(low)).std() / np.sqrt(low[..., 0].size)
        # A shake across a fifth of the picture leaves too little of the scene.
        smeared = scale == 1 and case.kernel is not None and 5 * len(case.kernel) > min(low.shape[:2])
        if (sharp - soft).std() > 1.5 * noise + 1 / 255 and not smeared:
            lows[case.name] = soft
        shift = pair_shift(truth, low, scale, protocol.offset(scale)) if protocol.name == "pairs" else None
        if shift is not None:
            shifts[case.name] = shift

    every_truth = np.array(list(truths.values()))
    for name, soft in lows.items():
        own = truths[name] @ _unit(soft)
        others = every_truth @ _unit(soft)
        orientations = [np.rot90(side, turns) for side in (soft, soft.T) for turns in range(4)]
        turned = [truths[name] @ _unit(picture) for picture in orientations]
        if max(turned) > max(own + 0.1, PARTNERS):
            faults[name] = "its LR picture is turned or mirrored against its truth, as when an EXIF tag is lost"
        elif others.max() > max(own + 0.1, PARTNERS):
            faults[name] = f"its LR picture shows the truth of {list(truths)[others.argmax()]}; rename the files"
        elif own < PARTNERS:
            faults[name] = "its LR picture and its truth do not show the same scene"

    shifts = {name: shift for name, shift in shifts.items() if name not in faults}
    median = np.median(list(shifts.values()), 0) if shifts else None
    if median is not None:
        _check_grid(test_set, median, len(shifts))
    for name, shift in shifts.items():
        if np.abs(shift).max() > (2 if scale == 1 else 0.45 * scale):  # Registered real pairs stay well below.
            faults[name] = f"{_describe(test_set, shift)}; register the pair, or {_LEVIN}"
    cases = [
        case._replace(load=partial(_fail, faults[case.name])) if case.name in faults else case
        for case in test_set.cases
    ]
    return dataclasses.replace(test_set, cases=cases, shift=None if median is None else median.round(2).tolist())


def _fail(message: str) -> NoReturn:
    raise ValueError(message)


def _describe(test_set: TestSet, shift: Float[np.ndarray, " 2"]) -> str:
    grid = test_set.protocol.grid_name
    return f"the LR pixels lie {shift[0]:+.2f} HR pixels down and {shift[1]:+.2f} right of the {grid} grid"


def _check_grid(test_set: TestSet, shift: Float[np.ndarray, " 2"], count: int) -> None:
    """The nearest two grids, at x2, are 0.5 HR pixels apart. The median of few pairs is allowed to scatter more."""
    scale = test_set.scale
    least, single = (0.7, 2) if scale == 1 else (0.3, 0.3 * (scale - 1))
    tolerance = max(least, single / np.sqrt(count))
    if np.abs(shift).max() < tolerance:
        return
    remedy = f"no grid fits, so register the pairs, or {_LEVIN}"
    for name, grid in GRIDS.items():
        expected = (grid - test_set.protocol.grid) * (scale - 1) / 2
        if np.abs(shift - expected).max() < min(tolerance, (scale - 1) / 4):
            remedy = f"they fit the {name} grid, so pass --align {name}"
    raise ValueError(f"{test_set.name}: {_describe(test_set, shift)}, which would lower every score; {remedy}")
