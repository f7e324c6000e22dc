"""Pairing files by their names: LR with HR in the published layouts, and both with kernels and results.

The "LR" side is the degraded one, so at scale 1 it holds the blurred pictures. Names only propose pairs, and
`checks.py` compares their pixels.
"""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from udke_jax.choices import LARGEST_SCALE
from udke_jax.imagefiles import formats

Files = dict[str, list[Path]]  # By stem. More than one file under a stem is an error when it is read.

CHOOSE = "choose with --lr DIR --hr DIR"
_TERMS = {
    "lr": r"lr(?:bi|bic|bicubic|blur|unknown)?|lq|low[-_ ]?res(?:olution)?",
    "hr": r"hr|hq|gt(?:mod\d+)?|high[-_ ]?res(?:olution)?|ground[-_ ]?truths?",
}
# Ordinary words, which mark a side only if its files have partners.
_WORDS = {"lr": r"blur(?:red|ry)?|inputs?|source|low", "hr": r"sharp|(?:original|target|truth|label|reference)s?|high"}
_SIDES = {side: f"{_TERMS[side]}|{_WORDS[side]}" for side in _TERMS}
_EITHER = "|".join(_SIDES.values())
_KERNELS = r"(?i)(?:gt[-_]?)?(?:k|kernels?)(?:[-_]?x\d)?"
_SCALE = r"(?i)(?<![a-z])(?:x|srf[-_]?|(?:lr[a-z]*|hr|gt)x?)([2-8])(?!\d)|(?<![a-z\d])([2-8])x(?![a-z\d])"
# As in `0801x4w1`, `img_001_SRF_2_LR`, `Canon_001_LR2` and `blur_1`.
_MARKS = (
    rf"(?i)(?:(?:[-_. ]|(?<=\d))(?:(?:{_EITHER})(?:x?\d)?|srf[-_]?\d|x\d(?:[md]|w\d?)?)|[-_. ]\dx)+$"
    rf"|(?<![^/])(?:{_EITHER})[-_. ](?=[^/]+$)"
)
_SCENE = r"(?i)GOPR\d.*|scene\d+"  # GoPro and RealBlur have both sides in each scene's folder.


class Pair(NamedTuple):
    """The files of one picture. A side whose file is missing is empty."""

    name: str
    low: list[Path]
    high: list[Path] | None  # None in a set without truths.

    @property
    def files(self) -> list[Path]:
        return self.low + (self.high or [])


class Layout(NamedTuple):
    folder: Path  # The nearest that holds both sides.
    name: str
    pairs: list[Pair]


def stem(name: str) -> str:
    """A case's or file's name without its image suffix: what ties LR, HR and result files together."""
    suffixes = "|".join(map(re.escape, formats.BY_SUFFIX))
    return re.sub(rf"(?i)(?:{suffixes})(?=(\.k\d+)?$)", "", name)


def by_stem(folder: Path, paths: Iterable[Path] | None = None) -> Files:
    """These files of the folder, or all the images below it."""
    found: Files = {}
    for path in formats.list_images(folder) if paths is None else paths:
        found.setdefault(stem(path.relative_to(folder).as_posix()), []).append(path)
    return found


def some(names: Iterable[object], most: int = 4) -> str:
    listed = list(map(str, names))
    shown = ", ".join(listed[:most])
    return f"{shown} and {len(listed) - most} more" if len(listed) > most else shown


def folder_side(name: str, words: bool = True) -> tuple[str, str]:
    """Whether a folder is named for "lr", "hr" or "", and what stands before that mark, as `val_` in `val_blur`."""
    found = []
    for side in _TERMS:
        pattern = rf"(?:(?<![a-z])|(?-i:(?=[LHG][RQT])))(?:{_TERMS[side]})(?:x?\d)?(?![a-z\d])"
        if words:
            pattern += rf"|(?<![a-z])(?:{_WORDS[side]})$"
        if mark := re.search(pattern, name, re.IGNORECASE):
            found.append((side, name[: mark.start()].lower()))
    return found[0] if len(found) == 1 and not re.fullmatch(_KERNELS, name) else ("", "")


def file_side(name: str, words: bool = True) -> str:
    """Whether a file's stem is marked "lr", "hr" or ""."""
    marks = " ".join(re.findall(_MARKS, name))
    patterns = _SIDES if words else _TERMS
    return next((side for side in patterns if re.search(rf"(?i)(?<![a-z])(?:{patterns[side]})", marks)), "")


def _scale(name: str) -> int | None:
    """As in `X2`, `lr_x2`, `LRbicx2`, `LR2` and `image_SRF_2`."""
    mark = re.search(_SCALE, name)
    return int(mark[1] or mark[2]) if mark else None


def _fits(name: str, scale: int) -> bool:
    """Whether a file's stem leaves this scale open."""
    return _scale(" ".join(re.findall(_MARKS, name))) in (None, scale)


def _unmarked(name: str) -> str:
    return re.sub(_MARKS, "", name) or name


def _key(name: str) -> str:
    """What partners' stems have in common. DIV2KRK calls one picture's files `im_1`, `img_1_gt` and `kernel_1`."""
    return re.sub(r"(^|/)(?:im|img|image|k|kernel)?[-_]?0*(\d+)$", r"\1\2", _unmarked(name).casefold())


def _subfolders(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder}: no such folder")
    return sorted(sub for sub in folder.glob("[!.]*") if sub.is_dir() and sub.name != "__MACOSX")


def _loose(folder: Path) -> Files:
    """The pictures in the folder itself."""
    return by_stem(folder, sorted(path for path in folder.glob("[!.]*") if path.suffix.lower() in formats.BY_SUFFIX))


def side_files(folder: Path, scale: int) -> Files:
    """The pictures of an LR or HR folder at this scale. They may lie in `X2`, or where an archive was unpacked."""
    subfolders = _subfolders(folder)
    if subfolders and not _loose(folder):
        scales = {sub: _scale(sub.name) for sub in subfolders if re.fullmatch(r"(?i)x\d|\dx", sub.name)}
        if scales:
            return next((by_stem(sub) for sub in scales if scales[sub] == scale), {})
        if len(subfolders) == 1 and folder_side(subfolders[0].name, words=False)[0]:
            return side_files(subfolders[0], scale)
    return by_stem(folder)


def _pair(lows: Files, highs: Files, scale: int) -> list[Pair]:
    """Each LR file with its truth, and the truths that are left. Files marked for another scale are set aside."""
    by_key = defaultdict(list)
    for name in highs:
        if _fits(name, scale):
            by_key[_key(name)].append(name)
    partners = {}
    for name in lows:
        edsr = re.fullmatch(r"(?i)(.+)x([2-8])", name)  # Only its truth tells `babyx2` from a picture of a `box2`.
        if name in highs:
            partners[name] = name, [name]
        elif edsr and edsr[1] in highs:
            if int(edsr[2]) == scale:
                partners[name] = edsr[1], [edsr[1]]
        elif _fits(name, scale):
            partners[name] = _unmarked(name), by_key.get(_key(name), [])
    counts = Counter(short for short, _ in partners.values())
    pairs = []
    for name, (short, found) in partners.items():
        truths = [path for high in found for path in highs[high]]
        pairs.append(Pair(short if counts[short] == 1 else name, lows[name], truths))
    used = {high for _, found in partners.values() for high in found}
    pairs += [Pair(name, [], highs[name]) for name in highs if name not in used and _fits(name, scale)]
    return sorted(pairs)


def _matched(pairs: list[Pair]) -> int:
    return sum(bool(pair.low and pair.high) for pair in pairs)


def _pair_in_one(files: Files, scale: int) -> list[Pair]:
    """In a folder that holds both sides. If only one side is marked, the other files are the other side."""
    sides: dict[str, Files] = defaultdict(dict)
    for name, paths in files.items():
        scaled = re.fullmatch(r"(?i)(.+?)[-_]?x[2-8]", name)
        sides["lr" if scaled and scaled[1] in files else file_side(name)][name] = paths
    if not (sides["lr"] or sides["hr"]):
        return []
    return _pair(sides["lr"] or sides[""], sides["hr"] or sides[""], scale)


def _pair_folders(low: Path, high: Path, scale: int) -> list[Pair]:
    lows = side_files(low, scale)
    highs = side_files(high, scale)
    pairs = _pair(lows, highs, scale)
    none_paired = len(pairs) == 2 * len(lows) == 2 * len(highs)
    if none_paired and (low.name.lower(), high.name.lower()) == ("source", "target"):
        # DPDD's files keep the camera's numbers, and pair in their order.
        return [Pair(name, lows[name], paths) for name, paths in zip(lows, highs.values(), strict=True)]
    return pairs


def _clearest(folders: list[Path]) -> Path:
    """Plain `lr` and `hr` come first, then a term such as `GTmod12`, then a word such as `original`."""
    plain = [sub for sub in folders if sub.name.lower() in _TERMS]
    best, *rivals = plain or [sub for sub in folders if folder_side(sub.name, words=False)[0]] or folders
    if rivals:
        names = some(sub.name for sub in (best, *rivals))
        raise ValueError(f"{best.parent} is ambiguous: each of {names} could hold the same side; {CHOOSE}")
    return best


def _search(folder: Path, scale: int, above: tuple[Path, ...] = ()) -> list[Layout]:
    """The sets in the folder, or else those below it. `above` guards against links that form a loop."""
    if folder.resolve() in above:
        return []
    subfolders = [sub for sub in _subfolders(folder) if _scale(sub.name) in (None, scale)]
    sides: dict[str, dict[str, list[Path]]] = {"lr": defaultdict(list), "hr": defaultdict(list)}
    for sub in subfolders:
        side, split = folder_side(sub.name)
        if side and side_files(sub, scale):
            sides[side][split].append(sub)
    every_high = [sub for split in sides["hr"].values() for sub in split]
    found = []
    for split, lows in sides["lr"].items() if every_high else ():
        low = _clearest(lows)
        for high in [_clearest(sides["hr"][split])] if split in sides["hr"] else every_high:
            pairs = _pair_folders(low, high, scale)
            if _matched(pairs):
                found.append(Layout(folder, low.name, pairs))
    if len(found) == 1:
        return [found[0]._replace(name="")]
    if found:
        return found
    pairs = _pair_in_one(_loose(folder), scale)
    if 2 * _matched(pairs) >= len(pairs) > 0:  # One `a_original` beside `a` does not make photos a set of pairs.
        return [Layout(folder, "", pairs)]
    scenes = []
    for sub in subfolders:
        below = _search(sub, scale, (*above, folder.resolve()))
        if re.fullmatch(_SCENE, sub.name) and not (sub / "manifest.json").exists():
            # A scene without pairs makes a case too, which fails by name.
            pairs = [pair for layout in below for pair in layout.pairs] or [Pair("*", [], [])]
            scenes += [pair._replace(name=f"{sub.name}/{pair.name}") for pair in pairs]
        else:
            found += below
    return [*found, Layout(folder, "", scenes)] if _matched(scenes) else found


def _other_scales(folder: Path) -> dict[int, list[Layout]]:
    return {scale: found for scale in range(2, LARGEST_SCALE + 1) if (found := _search(folder, scale))}


def find(folder: Path, scale: int) -> list[Layout]:
    """The sets of pairs in the folder or below it, at this scale. There are none in a folder of truths."""
    if found := _search(folder, scale):
        return found
    if others := _other_scales(folder):
        scales = ", ".join(f"x{other}" for other in others)
        raise ValueError(f"{folder} holds pairs for {scales} but not for x{scale}; use that scale's model, or --scale")
    subfolders = [sub for sub in _subfolders(folder) if not re.fullmatch(_KERNELS, sub.name)]
    if len(subfolders) == 1 and folder_side(subfolders[0].name, words=False)[0] == "lr" and not _loose(folder):
        return [given(subfolders[0], None, scale)]
    return []


def given(lr: Path, hr: Path | None, scale: int) -> Layout:
    """The set in two folders that the user names. They may be the same, or one may hold the other."""
    lows = side_files(lr, scale)
    if not lows:
        raise ValueError(f"{lr}: the folder holds no images for x{scale}")
    if hr is None:
        return Layout(lr.parent, "", [Pair(name, paths, None) for name, paths in lows.items()])
    if lr.resolve() == hr.resolve():
        pairs = _pair_in_one(lows, scale)
    else:
        lows = _outside(lows, lr, hr)
        highs = _outside(side_files(hr, scale), hr, lr)
        pairs = _pair(lows, highs, scale)
        if not _matched(pairs):
            pairs = _pair(_without_ending(lows), _without_ending(highs), scale)
    if not _matched(pairs):
        raise ValueError(f"no x{scale} file in {lr} is named like one in {hr}; give partners the same name")
    return Layout(lr.parent, "", pairs)


def _outside(files: Files, folder: Path, other: Path) -> Files:
    """The folder's files, less those of the other side if that lies inside it."""
    if folder.resolve() not in other.resolve().parents:
        return files
    return {name: paths for name, paths in files.items() if other.resolve() not in paths[0].resolve().parents}


def _without_ending(files: Files) -> Files:
    """Takes `_small` off `a_small` and `b_small`."""
    shared = os.path.commonprefix([name[::-1] for name in files])[::-1]  # noqa: RUF071
    ending = re.sub(r"^[^-_. ]*", "", shared)
    return {name.removesuffix(ending): paths for name, paths in files.items()}


def truths(folder: Path, scale: int) -> list[Path]:
    """The HR side of the folder's pairs, of whatever scale, or else all its pictures."""
    found = _search(folder, scale) or next(iter(_other_scales(folder).values()), [])
    sides = [pair.high or [] for layout in found for pair in layout.pairs] or side_files(folder, scale).values()
    return sorted({path for paths in sides for path in paths})


def not_truths(folder: Path, files: Collection[Path]) -> set[Path]:
    """Those of the folder's files that their names mark as the LR side of pairs, or as their kernels."""
    folders = {parent for file in files for parent in file.parents if folder in parent.parents}
    paired = {sub.parent for sub in folders if folder_side(sub.name)[0] == "hr"}
    beside = {sub for sub in folders if sub.parent in paired}
    sides = {sub for sub in beside if folder_side(sub.name)[0] == "lr" or re.fullmatch(_KERNELS, sub.name)}
    found = {file for file in files if not sides.isdisjoint(file.parents)}
    stems = by_stem(folder, files)
    for scale in range(2, LARGEST_SCALE + 1):
        found.update(path for pair in _pair_in_one(stems, scale) if pair.high for path in pair.low)
    return found


def true_kernels(layout: Layout, scale: int) -> dict[str, Path]:
    """The file of each pair's kernel, if a folder of kernels lies beside the two sides."""
    folders = {_scale(sub.name): sub for sub in _subfolders(layout.folder) if re.fullmatch(_KERNELS, sub.name)}
    folder = folders.get(scale) or folders.get(None)
    if folder is None:
        return {}
    files = {
        path.relative_to(folder).with_suffix("").as_posix(): [path]
        for path in formats.list_files(folder)
        if path.suffix.lower() in (".mat", ".npy", ".npz")
    }
    lows = {pair.name: pair.low for pair in layout.pairs if pair.low}
    kernels = {tuple(pair.low): pair.high or [] for pair in _pair(lows, files, scale)}
    found = {name: kernels.get(tuple(paths), []) for name, paths in lows.items()}
    if missing := [name for name, paths in found.items() if len(paths) != 1]:
        raise ValueError(
            f"{folder} does not hold exactly one .mat, .npy or .npz kernel for {some(missing)}; "
            "add what is missing, or rename that folder to score without true kernels"
        )
    return {name: paths[0] for name, paths in found.items()}


def match_results(files: Files, cases: Mapping[str, Collection[str]], scale: int) -> Files:
    """Another method's files for each case. `cases` gives each case's stem and the other names it goes by.

    A result may have words around that name. EDSR and others save the input and the truth beside the result, so
    a file is never one if those words mark it as a side of the pair, or for another scale.
    """
    owners = defaultdict(set)
    for case, aliases in cases.items():
        for alias in (case, *aliases):
            owners[alias.casefold()].add(case)
            owners[alias.casefold().rpartition("/")[2]].add(case)  # A method may write all subfolders into one.
    known = {alias: min(owner) for alias, owner in owners.items() if len(owner) == 1}
    spellings = Counter(map(str.casefold, cases))
    known |= {case.casefold(): case for case in cases if spellings[case.casefold()] == 1}
    exact: Files = {}
    loose: Files = {}
    marked: Files = {}  # Named just as the LR or HR file is, mark and all.
    for name, paths in files.items():
        alias, added = _name_within(name.casefold(), known)
        other_scale = re.search(rf"(?<![a-z])(?:x|srf_)(?!{scale})\d(?![a-z\d])|[-_](?!{scale})\dx(?![a-z\d])", added)
        side = re.search(rf"(?<![a-z])(?:{_EITHER})(?![a-wyz])", added)
        if alias and name not in cases and not other_scale and not side:
            tier = marked if file_side(name) else exact
            tier = loose if added else tier
            tier.setdefault(known[alias], []).extend(paths)
    return marked | loose | exact | {case: files[case] for case in cases if case in files}


def _name_within(name: str, known: Collection[str]) -> tuple[str, str]:
    """The longest known name that stands in this one as whole words, and the rest. `img_1` is not in `img_10_SR`."""
    file_at = name.rfind("/") + 1
    starts = [0, *(found.end() for found in re.finditer(r"[\W_]", name))]
    ends = [found.start() for found in re.finditer(r"[\W_]|x\d|$", name) if found.start() > file_at]
    spans = [(start, end) for start in starts for end in ends if name[start:end] in known]
    start, end = min(spans, key=lambda span: (span[0] > file_at, span[0] - span[1]), default=(0, 0))
    return name[start:end], name[:start] + name[end:]
