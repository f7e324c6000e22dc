"""Test sets made of ready-made pairs, once their layout is known."""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections import Counter
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from udke_jax.choices import GRIDS
from udke_jax.evaluation.cases import Case, TestSet, mean_of
from udke_jax.evaluation.datasets.names import marks_of, partners, some
from udke_jax.evaluation.datasets.stored import load_pair
from udke_jax.evaluation.protocols import PAIRS, Protocol
from udke_jax.imagefiles import formats
from udke_jax.imagefiles.sets import Ranges
from udke_jax.kernels.files import fit_pool, read_kernel
from udke_jax.kernels.ops import centroid, normalise, roughly_centred

if TYPE_CHECKING:
    from pathlib import Path

    from udke_jax.evaluation.datasets.layouts import Pairing
    from udke_jax.kernels.ops import Kernel


def paired_set(
    title: str,
    layout: Pairing,
    scale: int,
    noise: float | None = None,
    align: str = "center",
    flip: bool = False,
    ranges: Ranges | None = None,
    protocol: Protocol | None = None,
) -> TestSet:
    """A file without a partner makes a case too, which fails by name. `flip` is for the true kernels."""
    lows, highs = layout.low.files, layout.high.files if layout.high else None
    protocol = protocol or dataclasses.replace(PAIRS, grid=GRIDS[align])
    kernels, ranges = _true_kernels(layout, flip, protocol), ranges or Ranges()
    stems = [(low, layout.partners.get(low, low)) for low in lows]
    stems += [(high, high) for high in _spare_truths(layout)]
    short = [marks_of(low).forms[-1] if low != high else low for low, high in stems]
    taken = Counter([*short, *(low for (low, _), name in zip(stems, short, strict=True) if low != name)])
    cases = []
    for (low, high), name in zip(stems, short, strict=True):
        label, kernel = kernels.get(low, ("unknown", None))
        load = partial(load_pair, lows, low, highs, high, scale, ranges)
        aliases = (*marks_of(low).forms, *marks_of(high).forms)
        cases.append(Case(name if taken[name] == 1 else low, noise, label, kernel, load, aliases))
    mean = mean_of(kernel for _, kernel in kernels.values())
    cases.sort(key=lambda case: case.name)
    origin = f"{_describe(layout, scale, bool(kernels))}; {ranges.description}"
    return TestSet(title, protocol, scale, cases, mean, origin)


def _spare_truths(layout: Pairing) -> list[str]:
    return sorted(layout.high.files.keys() - set(layout.partners.values())) if layout.high else []


def _describe(layout: Pairing, scale: int, with_kernels: bool) -> str:
    def shown(path: Path) -> str:
        return os.path.relpath(path, layout.folder)

    low, high = layout.low, layout.high
    if high is None:
        line = f"{_count(len(low.files), 'LR picture')} in {shown(low.folder)}, and no truths"
    else:
        first = min(layout.partners)
        example = f"{shown(low.files[first][0])} with {shown(high.files[layout.partners[first]][0])}"
        line = f"{layout.name}, {_count(len(layout.partners), 'pair')} at x{scale}, such as {example}"
        for role, spare in (("LR", sorted(low.files.keys() - layout.partners.keys())), ("HR", _spare_truths(layout))):
            if spare:
                line += f"; {_count(len(spare), role + ' file')} without a partner ({some(spare)})"
    if with_kernels and layout.kernels:
        line += f"; true kernels from {shown(layout.kernels)}"
    return line + (f"; not used: {some(layout.unused)}" if layout.unused else "")


def _count(number: int, thing: str) -> str:
    return f"{number} {thing}{'s' * (number != 1)}"


def _true_kernels(layout: Pairing, flip: bool, protocol: Protocol) -> dict[str, tuple[str, Kernel]]:
    """The name and the centred kernel for each LR stem: all or none, so that every mean is over the same images."""
    if layout.kernels is None:
        return {}
    files = {
        path.relative_to(layout.kernels).with_suffix("").as_posix(): path
        for path in formats.list_files(layout.kernels)
        if path.suffix.lower() in (".mat", ".npy", ".npz")
    }
    found = partners(layout.low.files, files)
    wanted = sorted(layout.partners or layout.low.files)
    try:
        if missing := [low for low in wanted if low not in found]:
            raise ValueError(f"there is none for {some(missing)}")
        return {low: (files[found[low]].name, _centred(files[found[low]], flip, protocol)) for low in wanted}
    except (ValueError, OSError) as error:
        warnings.warn(f"the true kernels in {layout.kernels} are not used: {error}", stacklevel=2)
        return {}


def _centred(path: Path, flip: bool, protocol: Protocol) -> Kernel:
    stored = read_kernel(path, flip)
    kernel = normalise(stored)
    if protocol.best_shift:  # The score forgives part of a pixel, and interpolation would thicken a thin trail.
        return roughly_centred(kernel)
    # Kernel PSNR depends on the support, so a kernel that is all but centred keeps its own.
    (centred,) = fit_pool({path.name: stored}, len(kernel) if np.abs(centroid(kernel)).max() < 0.25 else None).values()
    return centred
