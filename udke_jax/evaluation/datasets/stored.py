"""Pairs on disk: reading one, and the sets with a manifest that `udke degrade` writes."""

import contextlib
import dataclasses
import json
import re
from collections import Counter
from collections.abc import Iterable, Sized
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from udke_jax.evaluation.cases import Case, Picture, TestSet, check_scale
from udke_jax.evaluation.datasets.names import Pair, by_stem, some, stem
from udke_jax.evaluation.protocols import Protocol
from udke_jax.imagefiles import images
from udke_jax.imagefiles.sets import Ranges
from udke_jax.kernels.files import read_kernels
from udke_jax.kernels.ops import Kernel, normalise
from udke_jax.storage import paths, versioned

FORMAT, VERSION = "udke-jax-test-set", 1
CONTENTS = ("manifest.json", "lr", "hr", "kernels", "mean_kernel.npy")


def count(things: Sized, name: str) -> str:
    return f"{len(things)} {name}{'s' * (len(things) != 1)}"


def is_inside(name: str) -> bool:
    """Whether a name from a stored list stays inside its folder."""
    return not re.search(r"^[/\\]|^[A-Z]:[/\\]|(^|[/\\])\.\.([/\\]|$)", name)


def read_one(found: list[Path], name: str, what: str, ranges: Ranges) -> Picture:
    if not found:
        raise ValueError(f"no {what} file is named {name}")
    if len(found) > 1:
        raise ValueError(f"more than one {what} file is named {name}: {some(path.name for path in found)}")
    return ranges.read(found[0])


def load_pair(pair: Pair, scale: int, ranges: Ranges) -> tuple[Picture | None, Picture]:
    """The truth, less the rows and columns by which it exceeds a multiple of the scale, and the LR picture."""
    low = read_one(pair.low, pair.name, "LR", ranges)
    if pair.high is None:
        return None, low
    truth = read_one(pair.high, pair.name, "HR", ranges)
    h, w = low.shape[:2]
    height, width = truth.shape[:2]
    if (height // scale, width // scale) != (h, w):
        cause = ""
        if (height, width) == (h, w):
            cause = "; for pairs of one size, use a deblurring model, or --scale 1"
        elif (width // scale, height // scale) == (h, w):
            cause = "; one is turned against the other, as when an EXIF tag is lost"
        elif height // h == width // w > 1:
            cause = f"; if the pair is x{height // h}, use that scale's model, or --scale"
        raise ValueError(f"HR is {width}x{height}, which is not {scale} times LR's {w}x{h}{cause}")
    channels = max(truth.shape[-1], low.shape[-1])  # A pair is grey only if both sides are.
    truth, low = (np.broadcast_to(side, (*side.shape[:2], channels)) for side in (truth[: h * scale, : w * scale], low))
    return truth, low


def write_picture(path: Path, picture: Picture, like: Picture) -> None:
    """In 8 bits if those hold `like` exactly, and else in 16."""
    exact = np.abs(255 * like - np.rint(255 * like)).max() < 1e-3
    images.write(path, picture.clip(0, 1), "uint8" if exact else "uint16")


def write_set(folder: Path, test_set: TestSet, cases: Iterable[Case]) -> list[str]:
    """Write the cases in place of any earlier set, and return a message for each that could not be made."""
    _begin(folder, [{"name": case.name} for case in test_set.cases])
    stems = Counter(stem(case.name) for case in test_set.cases)
    entries = []
    failures = []
    for case in cases:
        name = stem(case.name)
        try:
            if stems[name] > 1:
                raise ValueError("another image differs from it only in its suffix")
            truth, low = case.load()
        except (ValueError, OSError) as error:
            failures.append(f"{case.name}: {error}")
            continue
        write_picture(folder / "lr" / f"{name}.png", low, low)
        if truth is not None:
            write_picture(folder / "hr" / f"{name}.png", truth, truth)
        if case.kernel is not None:
            paths.write_bytes(folder / "kernels" / f"{name}.npy", paths.npy_bytes(case.kernel))
        entries.append({"name": case.name, "noise": case.noise, "kernel": case.kernel_name})
    if test_set.mean_kernel is not None:
        paths.write_bytes(folder / "mean_kernel.npy", paths.npy_bytes(test_set.mean_kernel))
    _write_manifest(
        folder,
        protocol=dataclasses.asdict(test_set.protocol),
        scale=test_set.scale,
        lr_pixel_0_at=test_set.protocol.offset(test_set.scale),
        cases=entries,
        failures=failures,
    )
    return failures


def _write_manifest(folder: Path, **content: Any) -> None:
    paths.write_text(folder / "manifest.json", json.dumps(versioned.stamp(FORMAT, VERSION, content), indent=1))


def _begin(folder: Path, cases: list[dict[str, Any]]) -> None:
    """Remove the files that an earlier manifest lists, and mark the set so that half of it cannot be scored."""
    earlier = []
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # There is no list to go by.
        earlier = [stem(case["name"]) for case in versioned.read(folder / "manifest.json", FORMAT, VERSION)["cases"]]
    forms = ("lr/{}.png", "hr/{}.png", "kernels/{}.npy", "mean_kernel.npy")
    paths.remove_files(folder, [form.format(name) for name in filter(is_inside, earlier) for form in forms])
    _write_manifest(folder, cases=cases, unfinished=True)


def is_stored(folder: Path) -> bool:
    return (folder / "manifest.json").exists() and any(folder.glob("[lL][rR]"))


def is_unfinished(folder: Path) -> bool:
    manifest = folder / "manifest.json"
    return manifest.exists() and "unfinished" in versioned.read(manifest, FORMAT, VERSION)


def read_set(folder: Path, scale: int | None = None) -> TestSet:
    """A set as `write_set` left it. The manifest says everything, and its scale wins over `scale`."""
    manifest = versioned.read(folder / "manifest.json", FORMAT, VERSION)
    if manifest.get("unfinished"):
        raise ValueError(f"the writing of {folder} was interrupted; run that command again, with --overwrite")
    sides = {side.name.lower(): by_stem(side) for side in folder.glob("[lLhH][rR]")}
    try:
        scale = check_scale(manifest["scale"])
        cases = []
        for entry in manifest["cases"]:
            name = stem(entry["name"])
            level = entry["noise"]
            if not is_inside(name):
                raise ValueError(f"the case {name} lies outside the folder")
            if level is not None and not (type(level) in (int, float) and 0 <= level <= 255):
                raise ValueError(f"the noise of {name} is {level!r}, not 0 to 255 or null")
            pair = Pair(name, sides["lr"].get(name, []), sides["hr"].get(name, []) if "hr" in sides else None)
            file = folder / "kernels" / f"{name}.npy"
            kernel = None if entry["kernel"] == "unknown" and not file.exists() else _kernel(file)
            load = partial(load_pair, pair, scale, Ranges())
            cases.append(Case(entry["name"], level, str(entry["kernel"]), kernel, load))
        if not cases:
            raise ValueError("it lists no pictures")
        protocol = Protocol(**manifest["protocol"])
    except (KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{folder / 'manifest.json'} is damaged: {cause}") from error
    mean = folder / "mean_kernel.npy"
    origin = f"written by udke degrade under {protocol.name}, {count(cases, 'pair')} at x{scale}"
    return TestSet(folder.resolve().name, protocol, scale, cases, _kernel(mean) if mean.exists() else None, origin)


def _kernel(path: Path) -> Kernel:
    (kernel,) = read_kernels(path).values()
    return normalise(kernel, str(path))
