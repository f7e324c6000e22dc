"""Deciding which file `udke upscale` writes for each input, before any is written."""

from __future__ import annotations

import dataclasses
import unicodedata
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

from udke_jax.io import formats

if TYPE_CHECKING:
    import argparse
    from collections.abc import Iterator


@dataclasses.dataclass
class Job:
    source: Path
    output: Path
    extras: dict[str, Path] = dataclasses.field(default_factory=dict)
    refusal: str = ""

    @property
    def targets(self) -> list[Path]:
        """The picture comes last, so that its presence means that the job is done."""
        return [*self.extras.values(), self.output]


def names_one_file(args: argparse.Namespace) -> bool:
    output = Path(args.output)
    if output.is_dir() or args.output.endswith(("/", "\\")) or not output.suffix:
        return False
    if len(args.inputs) == 1 and not args.inputs[0].is_dir():
        return bool(formats.by_name(output))
    if output.suffix.lower() in formats.BY_SUFFIX:
        raise ValueError(f"{output} names one picture, but there are several inputs; give a folder")
    return False


def plan(args: argparse.Namespace) -> list[Job]:
    output = Path(args.output)
    if names_one_file(args):
        if args.format and formats.by_name(output) is not formats.BY_SUFFIX[f".{args.format}"]:
            raise ValueError(f"--format {args.format} contradicts the name {output}")
        jobs = [Job(args.inputs[0], output)]
    else:
        found = list({source.resolve(): (source, name) for source, name in _sources(args.inputs, output)}.values())
        if not found:
            raise ValueError(f"no files in {', '.join(map(str, args.inputs))}")
        jobs = [Job(source, output / name.with_suffix(_suffix(source, args.format))) for source, name in found]
        # Inputs that would share a name keep their own suffix in it, and then their folder's name.
        for rename in (_keep_suffix, _keep_folder):
            uses = Counter(_key(job.output) for job in jobs)
            for job in jobs:
                job.output = rename(job) if uses[_key(job.output)] > 1 else job.output
    for job in jobs:
        job.extras = _extras(job.output, args, len(jobs))
    _refuse_clashes(jobs, [path for path in (args.kernel, args.model and Path(args.model)) if path])
    return jobs


def _sources(inputs: list[Path], output: Path) -> Iterator[tuple[Path, Path]]:
    for path in inputs:
        if not path.is_dir():
            yield path, Path(path.name)
            continue
        nested = path.resolve() in output.resolve().parents
        for file in formats.list_files(path):
            if not (nested and output.resolve() in file.resolve().parents):
                yield file, file.relative_to(path)


def _suffix(source: Path, wanted: str | None) -> str:
    if wanted or source.suffix.lower() in formats.BY_SUFFIX:
        return f".{wanted}" if wanted else source.suffix
    return ".png"


def _keep_suffix(job: Job) -> Path:
    return (
        job.output if job.source.name == job.output.name else job.output.with_name(job.source.name + job.output.suffix)
    )


def _keep_folder(job: Job) -> Path:
    return job.output.with_name(f"{job.source.resolve().parent.name}_{job.output.name}")


def _key(path: Path) -> str:
    """Names that some file systems cannot tell apart count as one."""
    return unicodedata.normalize("NFC", str(path.resolve())).casefold()


def _extras(output: Path, args: argparse.Namespace, count: int) -> dict[str, Path]:
    extras: dict[str, Path] = {}
    for kind, flag, suffixes in (("kernel", args.save_kernel, (".npy", ".png")), ("compare", args.compare, (".png",))):
        if flag and count > 1:
            raise ValueError(f"{flag} names one file, but there are several inputs; leave the name out")
        if flag is not None:
            name = Path(flag) if flag else output.with_name(f"{output.name}.{kind}")
            name = name.with_suffix("") if name.suffix.lower() in suffixes else name
            extras |= {kind + suffix: name.with_name(name.name + suffix) for suffix in suffixes}
    return extras


def _refuse_clashes(jobs: list[Job], other_inputs: list[Path]) -> None:
    def identity(path: Path) -> tuple[int, int] | None:
        return (path.stat().st_dev, path.stat().st_ino) if path.exists() else None

    inputs = {identity(path) for path in [*other_inputs, *(job.source for job in jobs)]} - {None}
    taken: dict[str, Path] = {}
    for job in jobs:
        for target in job.targets:
            if identity(target) in inputs:
                job.refusal = f"{target} is an input, and inputs are never overwritten; choose another output"
            elif _key(target) in taken:
                job.refusal = f"{target} is already the name of an output of {taken[_key(target)]}"
            elif target.is_dir():
                job.refusal = f"{target} is a folder"
            taken.setdefault(_key(target), job.source)
