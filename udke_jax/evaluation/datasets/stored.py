"""Pairs on disk: reading one, and the sets with a manifest that `udke degrade` writes."""

from __future__ import annotations

import dataclasses
import json
from collections import Counter
from functools import partial
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any

import numpy as np

from udke_jax.evaluation.cases import Case, TestSet
from udke_jax.evaluation.datasets.names import by_stem, some, stem
from udke_jax.evaluation.protocols import Protocol
from udke_jax.imagefiles import images
from udke_jax.imagefiles.sets import Ranges
from udke_jax.kernels.files import read_kernels
from udke_jax.kernels.ops import normalise
from udke_jax.storage import versioned
from udke_jax.storage.paths import Location, copy_folder, npy_bytes, remove_files, taken, write_bytes, write_text

if TYPE_CHECKING:
    from collections.abc import Iterable

    from udke_jax.evaluation.cases import Picture
    from udke_jax.evaluation.datasets.names import Files
    from udke_jax.kernels.ops import Kernel


FORMAT, VERSION = "udke-jax-test-set", 1


def read_one(files: Files, name: str, what: str, ranges: Ranges) -> Picture:
    if not (paths := files.get(name, [])):
        raise ValueError(f"no {what} file is named {name}")
    if len(paths) > 1:
        raise ValueError(f"more than one {what} file is named {name}: {some(path.name for path in paths)}")
    return ranges.read(paths[0])


def write_set(folder: Path, test_set: TestSet, cases: Iterable[Case]) -> list[str]:
    """Write the cases, and return a message for each that could not be made."""
    entries, failures = [], []
    _claim(folder, [{"name": case.name} for case in test_set.cases])
    stems = Counter(stem(case.name) for case in test_set.cases)
    for case in cases:
        name = stem(case.name)
        try:
            if stems[name] > 1:
                raise ValueError("another image differs from it only in its suffix")
            truth, low = case.load()
        except (ValueError, OSError) as error:
            failures.append(f"{case.name}: {error}")
            continue
        images.write(folder / "lr" / f"{name}.png", low)
        if truth is not None:
            exact = np.abs(255 * truth - np.rint(255 * truth)).max() < 1e-3
            images.write(folder / "hr" / f"{name}.png", truth, "uint8" if exact else "uint16")
        if case.kernel is not None:
            write_bytes(folder / "kernels" / f"{name}.npy", npy_bytes(case.kernel))
        entries.append({"name": case.name, "noise": case.noise, "kernel": case.kernel_name})
    if test_set.mean_kernel is not None:
        write_bytes(folder / "mean_kernel.npy", npy_bytes(test_set.mean_kernel))
    manifest = {
        "protocol": dataclasses.asdict(test_set.protocol),
        "scale": test_set.scale,
        "lr_pixel_0_at": test_set.protocol.offset(test_set.scale),
        "cases": entries,
        "failures": failures,
    }
    write_text(folder / "manifest.json", json.dumps(versioned.stamp(FORMAT, VERSION, manifest), indent=1))
    return failures


def copy_set(source: Path, target: Location) -> None:
    _claim(target, versioned.read(source / "manifest.json", FORMAT, VERSION)["cases"])
    copy_folder(source, target, last=["manifest.json"])


def _claim(folder: Location, cases: list[dict[str, Any]]) -> None:
    """Make room for these cases. Only what an earlier manifest lists is removed, and nothing else is replaced.

    A manifest is written first, so that the files of an interrupted set are known for ours too.
    """
    manifest, earlier = folder / "manifest.json", []
    if versioned.is_ours(manifest, FORMAT):
        earlier = [*_files(versioned.read(manifest, FORMAT, VERSION).get("cases", [])), "manifest.json"]
    for name in sorted({"manifest.json", *_files(cases)} - set(earlier)):
        if taken(folder / name):
            raise FileExistsError(
                f"{folder / name} is in the way, and we did not write it; move it, or choose another folder"
            )
    remove_files(folder, earlier[:-1])
    write_text(manifest, json.dumps(versioned.stamp(FORMAT, VERSION, {"cases": cases, "unfinished": True})))


def _files(cases: list[dict[str, Any]]) -> list[str]:
    names = [name for case in cases if _is_inside(name := stem(case["name"]))]
    forms = ("lr/{}.png", "hr/{}.png", "kernels/{}.npy")
    return ["mean_kernel.npy", *(form.format(name) for name in names for form in forms)]


def _is_inside(name: str) -> bool:
    return not (".." in PurePosixPath(name.replace("\\", "/")).parts or name.startswith("/"))


def _subfolder(folder: Path, name: str) -> Path | None:
    return next((path for path in (folder / name, folder / name.upper()) if path.is_dir()), None)


def is_stored(folder: Path) -> bool:
    return (folder / "manifest.json").exists() and _subfolder(folder, "lr") is not None


def read_set(folder: Path, scale: int) -> TestSet:
    """A set as `write_set` left it. The manifest says everything, and its scale wins over `scale`."""
    lows, highs = (by_stem(sub) if (sub := _subfolder(folder, name)) else None for name in ("lr", "hr"))

    def kernel(path: Path) -> Kernel | None:
        return normalise(next(iter(read_kernels(path).values())), str(path)) if path.exists() else None

    manifest = versioned.read(folder / "manifest.json", FORMAT, VERSION)
    if manifest.get("unfinished"):
        raise ValueError(f"the writing of {folder} was interrupted; run that command again, with --overwrite")
    try:
        scale, cases = int(manifest["scale"]), []
        for entry in manifest["cases"]:
            name = stem(entry["name"])
            if not _is_inside(name):
                raise ValueError(f"{folder / 'manifest.json'}: the case {name} lies outside the folder")
            level = entry["noise"]
            if level is not None and not (type(level) in (int, float) and 0 <= level <= 255):
                raise ValueError(f"{folder / 'manifest.json'}: the noise of {name} is {level!r}, not 0 to 255 or null")
            load = partial(load_pair, lows or {}, name, highs, name, scale, Ranges())
            cases.append(Case(entry["name"], level, entry["kernel"], kernel(folder / "kernels" / f"{name}.npy"), load))
        protocol = Protocol(**manifest["protocol"])
        origin = (
            f"written by udke degrade under {protocol.name}, {len(cases)} pair{'s' * (len(cases) != 1)} at x{scale}"
        )
        return TestSet(folder.resolve().name, protocol, scale, cases, kernel(folder / "mean_kernel.npy"), origin)
    except (KeyError, TypeError) as error:
        raise ValueError(f"{folder / 'manifest.json'} is damaged: {error!r}") from error


def load_pair(
    lows: Files, low_name: str, highs: Files | None, high_name: str, scale: int, ranges: Ranges
) -> tuple[Picture | None, Picture]:
    """The truth, less the rows and columns by which it exceeds a multiple of the scale, and the LR picture."""
    low = read_one(lows, low_name, "LR", ranges)
    if highs is None:
        return None, low
    truth, (h, w) = read_one(highs, high_name, "HR", ranges), low.shape[:2]
    height, width = truth.shape[:2]
    if (height // scale, width // scale) != (h, w):
        cause = ""
        if (height, width) == (h, w):
            cause = "; LR pictures that were enlarged already, as in RealSR before version 3, cannot be scored"
        elif fits := [n for n in range(2, 9) if (height // n, width // n) == (h, w)]:
            cause = f"; the pair is x{fits[0]}, so use that scale's model, or --scale"
        raise ValueError(f"HR is {width}x{height}, which is not {scale} times LR's {w}x{h}{cause}")
    channels = max(truth.shape[-1], low.shape[-1])  # A pair is grey only if both sides are.
    truth, low = (np.broadcast_to(side, (*side.shape[:2], channels)) for side in (truth[: h * scale, : w * scale], low))
    return truth, low
