"""Finding the pictures that a command names, and deciding which file each is written to, before any is written."""

import argparse
import contextlib
import dataclasses
import hashlib
import io
import itertools
import os
import sys
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from udke_jax.imagefiles import formats, images
from udke_jax.storage.outputs import Claims, check_outputs, folded, real

STREAM = "-"  # Standard input or output.
STDIN = Path(STREAM)  # Compared by identity, since ./- is a file.


@dataclasses.dataclass
class Task:
    """One input and what is written for it."""

    source: Path
    content: bytes | None = None  # What came from standard input, in which case `source` is only its name.
    output: Path | None = None  # None for standard output.
    extras: dict[str, Path] = dataclasses.field(default_factory=dict)  # By `upscale_file`'s names for them.
    refusal: Exception | None = None
    frames: "list[Task] | None" = None  # The other inputs that are merged into it.

    @property
    def world(self) -> Path | None:
        """The file beside the input that places it on a map."""
        return formats.world_file(self.source)

    @property
    def outputs(self) -> dict[str, Path]:
        return {**self.extras, "picture": self.output} if self.output else self.extras

    def open(self) -> BinaryIO:
        return self.source.open("rb") if self.content is None else io.BytesIO(self.content)

    def input_format(self) -> formats.Format:
        if self.content is None:
            return formats.by_content(self.source)
        return formats.identify(self.content[: formats.HEADER], str(self.source))

    def suffix(self, wanted: str | None) -> str:
        """Of an output that the user did not name: the input's if that is written, and else a lossless format's."""
        named = formats.BY_SUFFIX.get(self.source.suffix.lower())
        if wanted:
            return f".{wanted}"
        if named and named.depths:
            return self.source.suffix
        try:
            kind = self.input_format()
            if self.content is None or not kind.depths:
                with self.open() as file:
                    kind = images.lossless_format(file, kind)
        except (ValueError, OSError):  # The task will fail, and say why.
            kind = formats.PNG
        return kind.suffixes[0]


class Ledger:
    """What the outputs in a folder were made from, so that a run can be continued without keeping a stale one.

    Each line of the file is one hash of the settings, an input, and an output's name and content.
    """

    def __init__(self, folder: Path, settings: list[bytes]) -> None:
        self.path = folder / ".udke-outputs"
        self.settings = _digest(settings)
        self.entries = set(self.path.read_bytes().split()) if self.path.is_file() else set()

    def job(self, task: Task) -> bytes:
        world = task.world.read_bytes() if task.world else b""
        frames = map(self.job, task.frames or ())
        with task.open() as file:
            return _digest(itertools.chain([self.settings, world], frames, iter(lambda: file.read(2**20), b"")))

    def missing(self, job: bytes, outputs: dict[str, Path]) -> dict[str, Path]:
        """The outputs that are still to be written. One that exists must be this job's."""
        missing = {}
        for role, path in outputs.items():
            if not os.path.lexists(path):
                missing[role] = path
            elif _digest([job, os.fsencode(path.name), path.read_bytes()]) not in self.entries:
                raise FileExistsError(
                    f"{path} exists, and is not known to come from this input, model and options; "
                    "pass --overwrite to replace it"
                )
        return missing

    def add(self, job: bytes, path: Path, content: bytes) -> None:
        """Called before the output is written, so that an interruption leaves none without its entry."""
        with contextlib.suppress(OSError):  # Where files cannot be appended to, nothing will be skipped.
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("ab") as file:
                file.write(b"\n" + _digest([job, os.fsencode(path.name), content]))


def _digest(parts: Iterable[bytes]) -> bytes:
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest().encode()


def plan(args: argparse.Namespace) -> tuple[list[Task], Path | None]:
    """The tasks of `upscale`, `deblur` or `merge`, and the output folder if there is one."""
    if args.inputs.count(STREAM) > 1:
        raise ValueError("standard input (-) holds one picture, so give it once")
    inputs = [match for name in args.inputs for match in expand(name)]
    output = Path(args.output)
    frames = None
    if args.command == "merge":
        first, *frames = sources(inputs, output)
        inputs = [first]
    several = len(inputs) > 1 or inputs[0].is_dir()
    folder = None
    if args.output == STREAM:
        if several:
            raise ValueError("standard output (-o -) takes one picture, but there are several inputs; give a folder")
        if sys.stdout.isatty():
            raise ValueError("standard output is a terminal; send it to a file or a program, or give -o a name")
        tasks = [_task(inputs[0])]
    elif _names_one_file(args.output, several):
        if args.format and formats.by_name(output) is not formats.BY_SUFFIX[f".{args.format}"]:
            raise ValueError(f"--format {args.format} contradicts the name {output}")
        tasks = [_task(inputs[0], output)]
    else:
        folder = output
        tasks = _into_folder(inputs, folder, args.format)

    others = [Path(name) for name in (args.kernel, args.model, *args.parts) if name]
    if frames is not None:
        tasks[0].frames = [_task(frame) for frame in frames]
        others += frames
    others += filter(None, (task.world for task in tasks))
    claims = Claims([*filter(Path.is_file, others), *(task.source for task in tasks)])
    for task in tasks:
        task.extras = _extras("--save-kernel", args.save_kernel, ("kernel.npy", "kernel.png"), task, len(tasks))
        task.extras |= _extras("--compare", args.compare, ("compare.png",), task, len(tasks))
        if task.world and task.output and args.metadata != "none":
            task.extras["world"] = formats.world_name(task.output)
        try:
            task.input_format()
            for path in task.outputs.values():
                claims.add(path)
                if path.is_dir():
                    raise IsADirectoryError(f"{path} is a folder")
            if not folder:
                check_outputs(task.outputs.values(), overwrite=args.overwrite)
        except (ValueError, OSError) as error:
            task.refusal = error
    return tasks, folder


def _names_one_file(name: str, several: bool) -> bool:
    output = Path(name)
    if output.is_dir() or name.endswith(("/", "\\")) or not output.suffix:
        return False
    if not several:
        return bool(formats.by_name(output))
    if output.suffix.lower() in formats.BY_SUFFIX:
        raise ValueError(f"{output} names one picture, but there are several inputs; give a folder")
    return False


def _task(source: Path, output: Path | None = None) -> Task:
    if source is not STDIN:
        return Task(source, None, output)
    if sys.stdin is None or sys.stdin.isatty():
        raise ValueError("nothing is piped into standard input (-)")
    return Task(source, sys.stdin.buffer.read(), output)


def _into_folder(inputs: list[Path], folder: Path, wanted: str | None) -> list[Task]:
    found = sources(inputs, folder)
    tasks = [_task(source) for source in found]
    paths = [folder / found[task.source].with_suffix(task.suffix(wanted)) for task in tasks]
    # Inputs that would share a name keep their own suffix in it, and then their folder's name.
    for rename in (_keep_suffix, _keep_folder):
        uses = Counter(map(folded, paths))
        paths = [rename(task.source, p) if uses[folded(p)] > 1 else p for task, p in zip(tasks, paths, strict=True)]
    return [dataclasses.replace(task, output=path) for task, path in zip(tasks, paths, strict=True)]


def _keep_suffix(source: Path, output: Path) -> Path:
    return output if source.name == output.name else output.with_name(source.name + output.suffix)


def _keep_folder(source: Path, output: Path) -> Path:
    return output.with_name(f"{real(source).parent.name}_{output.name}")


def _extras(flag: str, name: str | None, roles: tuple[str, ...], task: Task, count: int) -> dict[str, Path]:
    """The files of one flag: named after the output, or the one that `name` is, or all with `name` as their stem."""
    if name is None:
        return {}
    if name == STREAM or not (name or task.output):
        raise ValueError(f"the file of {flag} cannot go to standard output or be named after it; give it a name")
    if not name:
        return {role: Path(f"{task.output}.{role}") for role in roles}
    suffix = Path(name).suffix.lower()
    if suffix[1:].isalpha():
        paths = {role: Path(name) for role in roles if role.endswith(suffix)}
    else:
        paths = {role: Path(name + Path(role).suffix) for role in roles}
    # The name is optional, so an input that follows the flag is taken for it.
    for path in (*expand(name), *paths.values()):
        if path.is_dir() or (path.exists() and formats.claims_picture(path)):
            raise ValueError(
                f"{flag} takes {path} for the name of its own file, but it may be an input, and inputs are never "
                f"overwritten; put {flag} after the inputs, or give it a new name"
            )
    if count > 1:
        raise ValueError(f"{flag} {name} names one file, but there are several inputs; leave the name out")
    if not paths:
        raise ValueError(f"{flag} {name}: the name must end in {' or '.join(Path(role).suffix for role in roles)}")
    return paths


def expand(name: str) -> list[Path]:
    """Windows' shells leave wildcards to the program. A file that has the very name comes first."""
    if name == STREAM:
        return [STDIN]
    path = Path(name)
    if not os.path.lexists(path) and set(name) & set("*?["):
        root = Path(path.anchor)
        pattern = str(path.relative_to(root))
        if path.name == "**":  # Folders are searched to any depth anyway.
            pattern = pattern[:-1]

        def is_hidden(match: Path) -> bool:
            return any(part.startswith(".") and part not in path.parts for part in match.parts)

        def is_wanted(match: Path) -> bool:
            return "**" not in pattern if match.is_dir() else formats.claims_picture(match)

        for spelling in (pattern, pattern.replace("[", "[[]")):  # Brackets may be literal.
            visible = [match for match in sorted(root.glob(spelling)) if not is_hidden(match)]
            matches = [match for match in visible if is_wanted(match)]
            if matches:
                return matches
    return [path]


def sources(inputs: list[Path], output: Path) -> dict[Path, Path]:
    """Each picture, and its place below the output folder.

    A file that is reached twice counts once, under its own name rather than a link's.
    """
    found = {}
    for source, place in _walk(inputs, real(output)):
        if real(source) not in found or not source.is_symlink():
            found[real(source)] = source, place
    if not found:
        raise ValueError(f"no files that are pictures in {', '.join(map(str, inputs))}")
    return dict(found.values())


def _walk(inputs: list[Path], output: Path) -> Iterator[tuple[Path, Path]]:
    for path in inputs:
        if not path.is_dir():
            yield path, Path("stdin" if path is STDIN else path.name)
            continue
        files = formats.list_files(path)
        if not real(path).is_relative_to(output):  # Earlier outputs are no inputs.
            files = [file for file in files if not real(file).is_relative_to(output)]
        pictures = list(filter(formats.claims_picture, files))
        if len(pictures) < len(files):
            others = len(files) - len(pictures)
            warnings.warn(f"{path}: passed over {others} of its {len(files)} files as not pictures", stacklevel=2)
        yield from ((file, file.relative_to(path)) for file in pictures)
