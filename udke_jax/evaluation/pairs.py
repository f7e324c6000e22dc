"""Test sets on disk: `lr/` and `hr/` folders, with a manifest where `udke degrade` wrote them."""

from __future__ import annotations

import dataclasses
import json
import re
from collections import Counter
from functools import partial
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

import numpy as np

from udke_jax.data.pool import normalise
from udke_jax.evaluation.cases import Case, TestSet
from udke_jax.evaluation.protocols import PAIRS, Protocol
from udke_jax.io import formats, images, versioned
from udke_jax.io.atomic import npy_bytes, write_bytes, write_text
from udke_jax.io.kernels import read_kernels

if TYPE_CHECKING:
    from collections.abc import Iterable

    from udke_jax.data.pool import Kernel
    from udke_jax.evaluation.cases import Picture

FORMAT, VERSION = "udke-jax-test-set", 1


def stem(name: str) -> str:
    """A case's or file's name without its image suffix: what ties LR, HR and result files together."""
    suffixes = "|".join(map(re.escape, formats.BY_SUFFIX))
    return re.sub(rf"(?:{suffixes})(?=(\.k\d+)?$)", "", name, flags=re.IGNORECASE)


def by_stem(folder: Path) -> dict[str, list[Path]]:
    found: dict[str, list[Path]] = {}
    for path in formats.list_images(folder):
        found.setdefault(stem(path.relative_to(folder).as_posix()), []).append(path)
    return found


def read_one(files: dict[str, list[Path]], name: str, what: str) -> Picture:
    if len(paths := files.get(name, [])) != 1:
        raise ValueError(f"{'more than one' if paths else 'no'} {what} file is named {name}")
    return images.read_rgb(paths[0])


def write_set(folder: Path, test_set: TestSet, cases: Iterable[Case]) -> list[str]:
    """Write the cases, and return a message for each that could not be made."""
    entries, failures = [], []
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


def _subfolder(folder: Path, name: str) -> Path | None:
    return next((path for path in (folder / name, folder / name.upper()) if path.is_dir()), None)


def holds_pairs(folder: Path) -> bool:
    return _subfolder(folder, "lr") is not None


def read_set(folder: Path, scale: int, noise: float | None = None, align: str = "center") -> TestSet:
    """A manifest says everything. Without one, `scale`, `noise` and `align` describe the pairs."""
    lows, highs = (by_stem(sub) if (sub := _subfolder(folder, name)) else None for name in ("lr", "hr"))
    lows, title = lows or {}, folder.resolve().name

    def kernel(path: Path) -> Kernel | None:
        return normalise(next(iter(read_kernels(path).values())), str(path)) if path.exists() else None

    if not (folder / "manifest.json").exists():
        protocol = dataclasses.replace(PAIRS, grid=int(align == "center"))
        names = sorted({*lows, *(highs or ())})
        cases = [Case(name, noise, "unknown", None, partial(_load, lows, highs, name, scale)) for name in names]
        return TestSet(title, protocol, scale, cases, None)
    manifest = versioned.read(folder / "manifest.json", FORMAT, VERSION)
    try:
        scale, cases = int(manifest["scale"]), []
        for entry in manifest["cases"]:
            name = stem(entry["name"])
            if ".." in PurePosixPath(name).parts or name.startswith("/"):
                raise ValueError(f"{folder / 'manifest.json'}: the case {name} lies outside the folder")
            level = entry["noise"]
            if level is not None and not (type(level) in (int, float) and 0 <= level <= 255):
                raise ValueError(f"{folder / 'manifest.json'}: the noise of {name} is {level!r}, not 0 to 255 or null")
            load = partial(_load, lows, highs, name, scale)
            cases.append(Case(entry["name"], level, entry["kernel"], kernel(folder / "kernels" / f"{name}.npy"), load))
        return TestSet(title, Protocol(**manifest["protocol"]), scale, cases, kernel(folder / "mean_kernel.npy"))
    except (KeyError, TypeError) as error:
        raise ValueError(f"{folder / 'manifest.json'} is damaged: {error!r}") from error


def _load(
    lows: dict[str, list[Path]], highs: dict[str, list[Path]] | None, name: str, scale: int
) -> tuple[Picture | None, Picture]:
    low = read_one(lows, name, "LR")
    if highs is None:
        return None, low
    truth, (h, w) = read_one(highs, name, "HR"), low.shape[:2]
    if (truth.shape[0] // scale, truth.shape[1] // scale) != (h, w):
        raise ValueError(f"HR is {truth.shape[1]}x{truth.shape[0]}, which is not {scale} times LR's {w}x{h}")
    return truth[: h * scale, : w * scale], low
