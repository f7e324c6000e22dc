"""What the names of files and folders say: LR or HR, at which scale, and which belong together."""

from __future__ import annotations

import re
from collections import Counter
from typing import TYPE_CHECKING, NamedTuple

from udke_jax.imagefiles import formats

if TYPE_CHECKING:
    from collections.abc import Callable, Collection, Iterable, Mapping
    from pathlib import Path

    Files = dict[str, list[Path]]  # By stem. More than one file under a stem is an error when it is read.

_ROLES = {
    "lr": r"lr(?:bi|bic|bicubic|blur|unknown)?|lq|low[-_ ]?res(?:olution)?",
    "hr": r"hr|hq|gt(?:mod\d+)?|high[-_ ]?res(?:olution)?|ground[-_ ]?truths?",
}
# Ordinary words, which count only as a folder's whole name and beside the other side.
_WORDS = {"lr": r"inputs?|low|blur(?:red|ry)?", "hr": r"(?:original|target|truth|label|reference)s?|high|sharp"}
_KERNELS = r"(?:gt[-_]?)?(?:k|kernels?)(?:[-_]?x\d)?"
_SCALE = r"(?:[-_. ]srf[-_]?|[-_. ]?x)([1-8])(?:[md]|w\d?)?$|[-_. ]([1-8])x$"  # DIV2K has x4m, x4d and x4w1.


def stem(name: str) -> str:
    """A case's or file's name without its image suffix: what ties LR, HR and result files together."""
    suffixes = "|".join(map(re.escape, formats.BY_SUFFIX))
    return re.sub(rf"(?:{suffixes})(?=(\.k\d+)?$)", "", name, flags=re.IGNORECASE)


def by_stem(folder: Path, paths: Iterable[Path] | None = None) -> Files:
    """These files of the folder, or all the images below it."""
    found: Files = {}
    for path in formats.list_images(folder) if paths is None else paths:
        found.setdefault(stem(path.relative_to(folder).as_posix()), []).append(path)
    return found


def some(names: Iterable[object], most: int = 4) -> str:
    listed = list(map(str, names))
    return ", ".join(listed[:most]) + (f" and {len(listed) - most} more" if len(listed) > most else "")


def folder_role(name: str, words: bool = False) -> str | None:
    """One of "lr", "hr" and "kernels". With `words`, names such as `input` and `original` count too."""
    if re.fullmatch(_KERNELS, name, re.IGNORECASE):
        return "kernels"
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=\d)(?=[A-Z]{2})", "_", name).lower()
    roles = [
        role
        for role, pattern in _ROLES.items()
        if re.search(rf"(?<![a-z])(?:x\d)?(?:{pattern})(?:x?\d)?(?![a-z0-9])", f"{name.lower()} {spaced}")
        or (words and re.fullmatch(_WORDS[role], name.lower()))
    ]
    return roles[0] if len(roles) == 1 else None


def folder_scale(name: str) -> int | None:
    """As in `X2`, `2`, `lr_x2`, `LRbicx2`, `LR2` and `image_SRF_2`."""
    marks = rf"(?<![a-z])(?:x|srf[-_]?|(?:{_ROLES['lr']}|hr|gt)x?)([2-8])(?!\d)|(?<![a-z0-9])([2-8])x(?![a-z0-9])"
    found = re.search(rf"{marks}|^([23468])$", name.lower())
    return int(found[found.lastindex or 0]) if found else None


class Marks(NamedTuple):
    forms: tuple[str, ...]  # The name, and then what is left as each mark is taken off.
    role: str | None
    scale: int | None


def marks_of(name: str) -> Marks:
    """What a file's stem says, as in `0801x2`, `img_001_SRF_2_LR`, `Canon_001_LR2` and `img_1_gt`."""
    folder, slash, base = name.rpartition("/")
    forms, role, scale = [base], None, None
    while True:
        rest = forms[-1]
        for kind, pattern in _ROLES.items() if role is None else ():
            ends = rf"(?:[-_. ]|(?<=\d))(?:{pattern})(?:x?([2-8]))?$|^(?:{pattern})[-_. ]"
            if found := re.search(ends, rest, re.IGNORECASE):
                role = kind
                break
        else:
            found = re.search(_SCALE, rest, re.IGNORECASE) if scale is None else None
        if not found or found[0] == rest:
            # DRealSR marks its LR files x1, which is no scale.
            return Marks(tuple(folder + slash + form for form in forms), role, None if scale == 1 else scale)
        in_word = role and re.fullmatch(r"[a-z]x\d", rest[-3:], re.IGNORECASE) and len(found[0]) == 2  # `box3_LR`
        scale = int(found[found.lastindex]) if found.lastindex and not in_word else scale
        forms.append(rest[: found.start()] + rest[found.end() :])


def not_truths(folder: Path, files: Collection[Path]) -> set[Path]:
    """Those of the folder's files that their names mark as the LR side of pairs, or as their kernels."""
    folders = {parent for file in files for parent in file.parents if folder in parent.parents}
    roles = {sub: folder_role(sub.name, words=True) for sub in folders}
    paired = {sub.parent for sub, role in roles.items() if role == "hr"}
    sides = {sub for sub, role in roles.items() if role in ("lr", "kernels") and sub.parent in paired}
    marks = {file: marks_of(stem(file.name)) for file in files}
    truths = {found.forms[-1] for found in marks.values() if found.role == "hr" or len(found.forms) == 1}
    marked = {file for file, found in marks.items() if found.role == "lr" or (found.scale and not found.role)}
    return {
        file
        for file in files
        if not sides.isdisjoint(file.parents) or (file in marked and marks[file].forms[-1] in truths)
    }


def _numbered(name: str) -> str:
    """DIV2KRK calls one picture's files `im_1`, `img_1_gt` and `kernel_1`."""
    return re.sub(r"(^|/)(?:im|img|image|k|kernel)?[-_]?0*(\d+)$", r"\1\2", marks_of(name).forms[-1].casefold())


def _without_shared_ending(names: Collection[str]) -> Callable[[str], str]:
    """Takes `_small` off `a_small` and `b_small`."""
    found = re.search(r"[-_. ][a-z][-_. a-z]*$", min(names, default="").casefold())
    endings = [found[0][cut.start() :] for cut in re.finditer(r"[-_. ]", found[0])] if found else []
    shared = next((ending for ending in endings if all(name.casefold().endswith(ending) for name in names)), "")
    return lambda name: name.casefold().removesuffix(shared)


def partners(lows: Collection[str], highs: Collection[str]) -> dict[str, str]:
    """Each LR stem's HR stem, one to one. The closer likeness wins, and a tie pairs nothing."""

    def form(index: int) -> Callable[[str], str]:
        return lambda name: marks_of(name).forms[: index + 1][-1].casefold()

    keys: list[tuple[Callable[[str], str], Callable[[str], str]]] = [(str, str)]
    keys += [(form(i), form(j)) for j in range(3) for i in range(3)]
    keys.append((_numbered, _numbered))
    ends = (_without_shared_ending(lows), _without_shared_ending(highs))
    keys += [(ends[0], form(0)), (form(0), ends[1]), ends, (ends[0], form(2)), (form(2), ends[1])]
    paired: dict[str, str] = {}
    for low_key, high_key in keys:
        groups: dict[str, tuple[list[str], list[str]]] = {}
        for low in set(lows) - set(paired):
            groups.setdefault(low_key(low), ([], []))[0].append(low)
        for high in set(highs) - set(paired.values()):
            groups.setdefault(high_key(high), ([], []))[1].append(high)
        paired |= {ours[0]: theirs[0] for ours, theirs in groups.values() if len(ours) == len(theirs) == 1}
    return paired


def match_results(files: Files, cases: Mapping[str, Collection[str]], scale: int) -> Files:
    """Another method's files for each case. `cases` gives each case's stem and the other names it goes by."""
    owners: dict[str, set[str]] = {}
    spellings = Counter(case.casefold() for case in cases)
    for case, aliases in cases.items():
        for alias in (case, *aliases):
            owners.setdefault(alias.casefold(), set()).add(case)
    for alias, owner in list(owners.items()):  # A method may write the results of all subfolders into one.
        if "/" in alias and (flat := alias.rpartition("/")[2]) not in cases:
            owners.setdefault(flat, set()).update(owner)
    owners |= {case.casefold(): {case} for case in cases if spellings[case.casefold()] == 1}
    known = {alias: min(owner) for alias, owner in owners.items() if len(owner) == 1}

    candidates: dict[str, dict[str, tuple[bool, bool, bool]]] = {}
    for name in files.keys() - cases.keys():
        if found := _name_within(name.casefold(), known):
            alias, added = found
            other_scale = re.search(rf"(?<![a-z])(?:x|srf_)(?!{scale})\d(?!\d)|[-_](?!{scale})\dx(?![a-z\d])", added)
            # EDSR and others save the input and the truth beside the result.
            rank = (bool(other_scale), marks_of(name).role is not None, bool(added))
            candidates.setdefault(known[alias], {})[name] = rank
    matched = {
        case: sorted(path for name, rank in ranks.items() if rank == min(ranks.values()) for path in files[name])
        for case, ranks in candidates.items()
    }
    return matched | {case: files[case] for case in cases if case in files}


def _name_within(name: str, known: Collection[str]) -> tuple[str, str] | None:
    """The known name that stands in this one as whole words, and the rest. `img_1` is not in `img_10_SR`."""
    file_at = name.rfind("/") + 1
    starts = [0, *(found.end() for found in re.finditer(r"[\W_]", name))]
    ends = [found.start() for found in re.finditer(r"[\W_]|x\d|$", name) if found.start() > file_at]
    spans = [(start, end) for start in starts for end in ends if name[start:end] in known]
    if not spans:
        return None
    start, end = min(spans, key=lambda span: (span[0] > file_at, span[0] - span[1]))
    return name[start:end], name[:start] + name[end:]
