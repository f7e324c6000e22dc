"""Finding the LR and HR files of a test set, in the layouts in which such sets are published."""

from __future__ import annotations

import dataclasses
import re
from typing import TYPE_CHECKING, NamedTuple

from udke_jax.evaluation.datasets.names import by_stem, folder_role, folder_scale, marks_of, partners, some
from udke_jax.imagefiles import formats

if TYPE_CHECKING:
    from collections.abc import Iterator
    from pathlib import Path

    from udke_jax.evaluation.datasets.names import Files


# Only for the message. Every layout is paired by the same rules.
_KNOWN = {
    "SelfExSR": r"_srf_\d_lr$",
    "RealSR": r"_lr\d$",
    "DIV2KRK": r"/lr_x\d/im_\d+$",
    "DIV2K": r"/div2k_\w+_lr|/\d{4}x\d\w*$",
    "EDSR": r"/lr_bicubic/x\d/",
    "BasicSR": r"/lrbicx\d/",
}
_CHOOSE = "choose with --lr DIR --hr DIR"


class Side(NamedTuple):
    """The LR files or the HR files of a set, at one scale."""

    folder: Path
    files: Files


@dataclasses.dataclass
class Pairing:
    folder: Path  # The nearest that holds both sides.
    low: Side
    high: Side | None
    partners: dict[str, str]  # HR stems by LR stem.
    kernels: Path | None = None
    unused: tuple[str, ...] = ()  # What lies beside the two sides, or among them.

    @property
    def name(self) -> str:
        path = f"/{self.low.folder.parent.name}/{self.low.folder.name}/{min(self.low.files)}".lower()
        return next((f"{name} layout" for name, mark in _KNOWN.items() if re.search(mark, path)), "LR and HR files")


def find(folder: Path, scale: int) -> list[Pairing]:
    """The sets in the folder or below it, at this scale. There are none if no name speaks of pairs."""
    offered: set[int] = set()
    found = list(_search(folder, scale, offered, ()))
    if offered and not found:
        raise _no_such_scale(folder, offered, scale)
    return found


def given(lr: Path, hr: Path | None, scale: int) -> Pairing:
    """The set in two folders that the user names, which may be one and the same."""
    offered: set[int] = set()
    low, high = (read_side(f, role, scale, offered) if f else None for f, role in ((lr, "lr"), (hr, "hr")))
    if low is None or (hr and high is None):
        if offered:
            raise _no_such_scale(lr, offered, scale)
        raise ValueError(f"{hr if low else lr}: the folder holds no images")
    if high and low.folder.resolve() != high.folder.resolve():
        low, high = without(low, high.folder), without(high, low.folder)
    elif high and low.files == high.files:
        low, high = told_apart(low)
    layout = _pair(lr.parent, low, high, scale, offered)
    if layout is None:
        raise _no_such_scale(lr, offered, scale)
    if high and not layout.partners:
        raise _no_partners(low, high)
    layout.kernels = _kernels(lr.parent, scale)
    return layout


def outside(folder: Path, found: list[Pairing], scale: int) -> list[str]:
    """The pictures and the folders of pictures that are part of no set, those of other scales apart."""
    if any(layout.folder == folder for layout in found):
        return []
    names = list(loose_files(folder))
    for sub in subfolders_of(folder):
        if any(layout.folder.is_relative_to(sub) for layout in found):
            names += [f"{sub.name}/{name}" for name in outside(sub, found, scale)]
        elif folder_scale(sub.name) in (None, scale) and by_stem(sub):
            names.append(sub.name)
    return names


def _no_such_scale(folder: Path, offered: set[int], scale: int) -> ValueError:
    scales = ", ".join(f"x{n}" for n in sorted(offered))
    return ValueError(f"{folder} holds pairs for {scales} but not for x{scale}; use that scale's model, or --scale")


def _no_partners(low: Side, high: Side) -> ValueError:
    return ValueError(
        f"no LR file in {low.folder} ({some(low.files, 2)}) is named like an HR file in {high.folder} "
        f"({some(high.files, 2)}); give partners the same name, or {_CHOOSE}"
    )


def _search(folder: Path, scale: int, offered: set[int], above: tuple[Path, ...]) -> Iterator[Pairing]:
    """`offered` gathers the other scales that are passed over. `above` guards against links that form a loop."""
    if folder.resolve() in above:
        return
    subfolders = subfolders_of(folder)
    lows, highs = ([sub for sub in subfolders if folder_role(sub.name, True) == role] for role in ("lr", "hr"))
    # Folders such as `low` and `high` may as well hold unrelated photos.
    if (
        lows
        and highs
        and (
            any(folder_role(sub.name) for sub in lows)
            or any(partners(by_stem(a), by_stem(b)) for a in lows for b in highs)
        )
    ):
        yield from _between(folder, lows, highs, scale, offered)
        return
    loose = loose_files(folder)
    marked = [{n: p for n, p in loose.items() if marks_of(n).role == role} for role in ("lr", "hr")]
    if all(marked):
        low, high = (Side(folder, files) for files in marked)
        if (layout := _pair(folder, low, high, scale, offered)) and layout.partners:
            spare = sorted(loose.keys() - low.files.keys() - high.files.keys())
            yield dataclasses.replace(layout, unused=(*layout.unused, *spare))
    elif not above and (lows := [sub for sub in lows if folder_role(sub.name)]):
        others = [sub for sub in subfolders if sub not in lows and not folder_role(sub.name) and by_stem(sub)]
        if (others or loose) and not _plain(lows, "lr"):
            raise ValueError(f"{folder} has LR pictures in {lows[0].name}, but no folder named for HR; {_CHOOSE}")
        yield from _between(folder, lows, [], scale, offered)
        return
    for sub in subfolders:
        elsewhere: set[int] = set()
        if (named := folder_scale(sub.name)) in (None, scale):
            yield from _search(sub, scale, offered, (*above, folder.resolve()))
        elif named and (list(_search(sub, named, elsewhere, (*above, folder.resolve()))) or elsewhere):
            offered.add(named)


def _plain(folders: list[Path], role: str) -> list[Path]:
    return [folder for folder in folders if folder.name.lower() == role]


def _between(folder: Path, lrs: list[Path], hrs: list[Path], scale: int, offered: set[int]) -> Iterator[Pairing]:
    """The sets that these LR and HR folders make: one for each HR folder that has LR partners."""
    lows, highs = (
        [side for sub in subs if (side := read_side(sub, role, scale, offered))]
        for subs, role in ((lrs, "lr"), (hrs, "hr"))
    )
    if not (lows and (highs or not hrs)):
        if not offered:
            raise ValueError(f"{(hrs if lows else lrs)[0]}: the folder holds no images")
        return
    # Plain `lr` and `hr` are our own layout, whatever lies beside them.
    if all(plain := [[s for s in sides if _plain([s.folder], role)] for sides, role in ((lows, "lr"), (highs, "hr"))]):
        lows, highs = plain
    by_truth: dict[Path | None, list[Pairing]] = {}
    unmatched = None
    truths: list[Side | None] = [*highs] or [None]
    for low in lows:
        options = [layout for high in truths if (layout := _pair(folder, low, high, scale, offered))]
        merits = [(len(o.partners), bool(o.high and folder_role(o.high.folder.name))) for o in options]
        best = [option for option, merit in zip(options, merits, strict=True) if merit == max(merits)]
        if best and (best[0].partners or not highs):
            if len(best) > 1:
                rivals = some(option.high.folder.relative_to(folder) for option in best if option.high)
                raise ValueError(f"{folder} is ambiguous: each of {rivals} could hold the truths; {_CHOOSE}")
            by_truth.setdefault(best[0].high.folder if best[0].high else None, []).append(best[0])
        elif best:
            unmatched = low
    if unmatched and not by_truth:
        raise _no_partners(unmatched, highs[0])
    for layouts in by_truth.values():
        if len(layouts) > 1:
            rivals = some(layout.low.folder.relative_to(folder) for layout in layouts)
            raise ValueError(f"{folder} is ambiguous: each of {rivals} holds LR pictures for x{scale}; {_CHOOSE}")
    chosen = [layouts[0] for layouts in by_truth.values()]
    used = {side.folder.relative_to(folder).parts[0] for one in chosen for side in (one.low, one.high) if side}
    beside = [sub for sub in subfolders_of(folder) if sub.name not in used and folder_role(sub.name) != "kernels"]
    unused = tuple(sub.name for sub in beside if folder_scale(sub.name) in (None, scale) and by_stem(sub))
    yield from (dataclasses.replace(one, kernels=_kernels(folder, scale), unused=one.unused + unused) for one in chosen)


def _pair(folder: Path, low: Side, high: Side | None, scale: int, offered: set[int]) -> Pairing | None:
    """Set aside the files whose names give another scale, and pair the rest. None if no LR file is left."""
    if high is None:
        return Pairing(folder, low, None, {})
    # A name that both sides share is the picture's own, even if it ends like a scale, as `box2` does.
    shared = {*high.files, *(form for marks in map(marks_of, high.files) if not marks.scale for form in marks.forms)}
    others = {n: s for n in low.files.keys() - shared if (s := marks_of(n).scale) not in (None, scale)}
    offered.update(filter(None, others.values()))
    lows = {name: paths for name, paths in low.files.items() if name not in others}
    wanted = {form for name in lows for form in marks_of(name).forms}
    highs = {n: paths for n, paths in high.files.items() if n in wanted or marks_of(n).scale not in others.values()}
    if not lows:
        return None
    unused = tuple(f"the files for x{other}" for other in sorted(set(others.values())))
    return Pairing(folder, low._replace(files=lows), high._replace(files=highs), partners(lows, highs), unused=unused)


def _kernels(folder: Path, scale: int) -> Path | None:
    found = [
        s for s in subfolders_of(folder) if folder_role(s.name) == "kernels" and folder_scale(s.name) in (None, scale)
    ]
    return max(found, key=lambda sub: folder_scale(sub.name) or 0, default=None)


def subfolders_of(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder}: no such folder")
    return sorted(p for p in folder.iterdir() if p.is_dir() and not p.name.startswith((".", "__MACOSX")))


def loose_files(folder: Path) -> Files:
    """The pictures in the folder itself."""
    return by_stem(folder, sorted(p for p in folder.glob("[!.]*") if p.suffix.lower() in formats.BY_SUFFIX))


def read_side(folder: Path, role: str, scale: int, offered: set[int]) -> Side | None:
    """The files of an LR or HR folder at this scale, if it has any. If not, `offered` gains its scales."""
    subfolders = subfolders_of(folder)
    if len(subfolders) == 1 and folder_role(subfolders[0].name) == role and not loose_files(folder):
        # An archive that was unpacked into a folder of its own.
        return read_side(subfolders[0], role, scale, offered)
    scales = {int(found[1]): sub for sub in subfolders if (found := re.fullmatch(r"x?([2-8])x?", sub.name.lower()))}
    bare = any(sub.name.isdigit() for sub in scales.values())  # Beside `1` or `9`, `2` is a scene.
    if scales and not (bare and len(scales) < len(subfolders)) and not (role == "hr" and loose_files(folder)):
        if scale not in scales:
            offered.update(scales)
            return None
        folder = scales[scale]
    if (named := folder_scale(folder.name)) not in (None, scale) and not folder.name.isdigit():
        offered.add(named or scale)
        return None
    files = by_stem(folder)
    if {"lr", "hr"} <= {marks_of(name).role for name in files} and not folder_role(folder.name):
        files = {name: paths for name, paths in files.items() if marks_of(name).role == role}
    return Side(folder, files) if files else None


def without(side: Side, other: Path) -> Side:
    """One side's folder may hold the other's."""
    if not other.resolve().is_relative_to(side.folder.resolve()):
        return side
    prefix = other.resolve().relative_to(side.folder.resolve()).parts[0] + "/"
    if not (files := {name: paths for name, paths in side.files.items() if not name.startswith(prefix)}):
        raise ValueError(f"{side.folder}: the folder holds no images outside {prefix}")
    return side._replace(files=files)


def told_apart(both: Side) -> tuple[Side, Side]:
    """The LR and the HR files of a folder that marks only one kind, as in `a` with `a_LR`, `ax2` or `a_HR`."""
    marks = {name: marks_of(name) for name in both.files}
    highs = {name for name, found in marks.items() if found.role == "hr"}
    highs = highs or {name for name, found in marks.items() if both.files.keys().isdisjoint(found.forms[1:])}
    if len(highs) == len(marks):
        raise ValueError(f"--lr and --hr are both {both.folder}, and its files' names do not tell LR from HR")
    low, high = ({n: paths for n, paths in both.files.items() if (n in highs) == wanted} for wanted in (False, True))
    return both._replace(files=low), both._replace(files=high)


def truths(folder: Path, scale: int) -> list[Path]:
    """The folder's pictures, less those that their names set apart from its HR files."""
    side = read_side(folder, "hr", scale, set())
    files = side.files if side else {}
    chosen = {n: paths for n, paths in files.items() if not (marks := marks_of(n)).role or marks.scale in (None, scale)}
    return [path for paths in (chosen or files).values() for path in paths]
