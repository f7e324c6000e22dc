"""Finding the pictures that a command names, and deciding which file each is written to, before any is written."""

from __future__ import annotations

import dataclasses
import glob
import io
import os
import sys
import unicodedata
import warnings
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from udke_jax.imagefiles import formats

if TYPE_CHECKING:
    import argparse
    from collections.abc import Iterator
STREAM = "-"  # Standard input or output.


@dataclasses.dataclass
class Task:
    source: Path
    output: Path | None  # None for standard output.
    content: bytes | None = None  # What came from standard input, in which case `source` is only its name.
    extras: dict[str, Path] = dataclasses.field(default_factory=dict)
    refusal: str = ""

    @property
    def targets(self) -> list[Path]:
        """The picture comes last, so that its presence means that the task is done."""
        return [*self.extras.values(), *filter(None, [self.output])]

    def open(self) -> BinaryIO:
        return self.source.open("rb") if self.content is None else io.BytesIO(self.content)

    def input_format(self) -> formats.Format:
        if self.content is None:
            return formats.by_content(self.source)
        return formats.identify(self.content[: formats.HEADER], str(self.source))

    def suffix(self, wanted: str | None) -> str:
        """Of an output that the user did not name: the input's if that is written, and else a lossless format's."""
        named = formats.BY_SUFFIX.get(self.source.suffix.lower())
        if wanted or (named and named.depths):
            return f".{wanted}" if wanted else self.source.suffix
        try:
            kind = self.input_format()
            if self.content is None or not kind.depths:
                from udke_jax.imagefiles.images import lossless_format

                with self.open() as file:
                    kind = lossless_format(file, kind)
        except (ValueError, OSError):  # The task will fail, and say why.
            kind = formats.PNG
        return kind.suffixes[0]


def plan(args: argparse.Namespace) -> tuple[list[Task], bool]:
    """The tasks, and whether the output was named as one file."""
    if args.inputs.count(STREAM) > 1:
        raise ValueError("standard input (-) holds one picture, so give it once")
    inputs = [match for name in args.inputs for match in expand(name)]
    output, several = Path(args.output), len(inputs) > 1 or (inputs[0] is not None and inputs[0].is_dir())
    if args.output == STREAM:
        if several:
            raise ValueError("standard output (-o -) takes one picture, but there are several inputs; give a folder")
        if sys.stdout.isatty():
            raise ValueError("standard output is a terminal; send it to a file or a program, or give -o a name")
        tasks, single = [_task(inputs[0], None)], True
    elif single := _names_one_file(args.output, several):
        if args.format and formats.by_name(output) is not formats.BY_SUFFIX[f".{args.format}"]:
            raise ValueError(f"--format {args.format} contradicts the name {output}")
        tasks = [_task(inputs[0], output)]
    else:
        tasks = _into_folder(inputs, output, args.format)
        if not tasks:
            raise ValueError(f"no files that are pictures in {', '.join(args.inputs)}")
    for task in tasks:
        task.extras = _extras(task.output, args, len(tasks))
    _refuse_clashes(tasks, [Path(name) for name in (args.kernel, args.model, *args.parts) if name])
    return tasks, single


def _names_one_file(name: str, several: bool) -> bool:
    output = Path(name)
    if output.is_dir() or name.endswith(("/", "\\")) or not output.suffix:
        return False
    if not several:
        return bool(formats.by_name(output))
    if output.suffix.lower() in formats.BY_SUFFIX:
        raise ValueError(f"{output} names one picture, but there are several inputs; give a folder")
    return False


def _task(source: Path | None, output: Path | None) -> Task:
    if source is not None:
        return Task(source, output)
    if sys.stdin is None or sys.stdin.isatty():
        raise ValueError("nothing is piped into standard input (-)")
    return Task(Path(STREAM), output, sys.stdin.buffer.read())


def _into_folder(inputs: list[Path | None], output: Path, wanted: str | None) -> list[Task]:
    # A file that is reached twice is done once, under its own name rather than a link's.
    found: dict[Path | None, tuple[Path | None, Path]] = {}
    for source, name in sources(inputs, output):
        if (key := source and real(source)) not in found or (source and not source.is_symlink()):
            found[key] = source, name
    tasks = [_task(source, None) for source, _ in found.values()]
    paths = [
        output / name.with_suffix(task.suffix(wanted)) for task, (_, name) in zip(tasks, found.values(), strict=True)
    ]
    # Inputs that would share a name keep their own suffix in it, and then their folder's name.
    for rename in (_keep_suffix, _keep_folder):
        uses = Counter(map(_key, paths))
        paths = [rename(task.source, p) if uses[_key(p)] > 1 else p for task, p in zip(tasks, paths, strict=True)]
    return [dataclasses.replace(task, output=path) for task, path in zip(tasks, paths, strict=True)]


def _keep_suffix(source: Path, output: Path) -> Path:
    return output if source.name == output.name else output.with_name(source.name + output.suffix)


def _keep_folder(source: Path, output: Path) -> Path:
    return output.with_name(f"{real(source).parent.name}_{output.name}")


def _key(path: Path) -> str:
    """Names that some file systems cannot tell apart count as one."""
    return unicodedata.normalize("NFC", str(real(path))).casefold()


def _extras(output: Path | None, args: argparse.Namespace, count: int) -> dict[str, Path]:
    extras: dict[str, Path] = {}
    for kind, flag, suffixes in (("kernel", args.save_kernel, (".npy", ".png")), ("compare", args.compare, (".png",))):
        if flag and count > 1:
            raise ValueError(f"{flag} names one file, but there are several inputs; leave the name out")
        if flag is not None:
            if flag == STREAM or not (flag or output):
                raise ValueError(f"the {kind} file cannot go to standard output or be named after it; give it a name")
            name = Path(flag or f"{output}.{kind}")
            name = name.with_suffix("") if name.suffix.lower() in suffixes else name
            extras |= {kind + suffix: name.with_name(name.name + suffix) for suffix in suffixes}
    return extras


def _refuse_clashes(tasks: list[Task], other_inputs: list[Path]) -> None:
    def identity(path: Path) -> tuple[int, int] | None:
        return (path.stat().st_dev, path.stat().st_ino) if path.exists() else None

    inputs = {identity(path) for path in [*other_inputs, *(task.source for task in tasks)]} - {None}
    taken: dict[str, Path] = {}
    for task in tasks:
        for target in task.targets:
            if identity(target) in inputs:
                task.refusal = f"{target} is an input, and inputs are never overwritten; choose another output"
            elif _key(target) in taken:
                task.refusal = f"{target} is already the name of an output of {taken[_key(target)]}"
            elif target.is_dir():
                task.refusal = f"{target} is a folder"
            taken.setdefault(_key(target), task.source)


def expand(name: str) -> list[Path | None]:
    """Windows' shells leave wildcards to the program. A file that has the very name comes first."""
    if name == STREAM:
        return [None]
    if os.path.lexists(name) or not any(mark in name for mark in "*?["):
        return [Path(name)]
    # The glob module's ** never ends in a loop of links, so the folders are listed here.
    stem, deep, rest = name.replace(os.sep, "/").partition("**/")
    for head, tail in ((stem, rest), (stem.replace("[", "[[]"), rest.replace("[", "[[]"))):  # Brackets may be literal.
        matches = [Path(match) for match in sorted(glob.glob(head or "."))]  # noqa: PTH207
        if deep:
            folders = (match for match in matches if match.is_dir())
            matches = [file for folder in folders for file in formats.list_files(folder) if file.match(tail or "*")]
        if pictures := [match for match in matches if match.is_dir() or formats.claims_picture(match)]:
            return [*pictures]
    return [Path(name)]


def sources(inputs: list[Path | None], output: Path) -> Iterator[tuple[Path | None, Path]]:
    """Each picture, and its place below the output folder."""
    for path in inputs:
        if path is None or not path.is_dir():
            yield path, Path(path.name if path else "stdin")
            continue
        files = formats.list_files(path)
        if real(output) not in (real(path), *real(path).parents):  # Earlier outputs are no inputs.
            files = [file for file in files if real(output) not in real(file).parents]
        pictures = list(filter(formats.claims_picture, files))
        if others := len(files) - len(pictures):
            what = "file that is not a picture" if others == 1 else "files that are not pictures"
            warnings.warn(f"{path}: passed over {others} {what}", stacklevel=2)
        yield from ((file, file.relative_to(path)) for file in pictures)


def real(path: Path) -> Path:
    """Unlike `Path.resolve`, this does not raise on a loop of links."""
    return Path(os.path.realpath(path))
