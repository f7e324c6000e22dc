"""What a visitor asks for, as the options of `photo` and as the command that does the same."""

from __future__ import annotations

import shlex
from pathlib import PurePath
from typing import TYPE_CHECKING, NamedTuple

from udke_jax.photo.options import Framing, Options

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from udke_jax.imagefiles.formats import Format
    from udke_jax.model.interface import Model


Box = tuple[int, int, int, int]  # Left, top, width and height, in input pixels.


class ServedModels(NamedTuple):
    """What the server was started with."""

    models: Mapping[str, Model | None]  # By the value of `--model`. None is the shipped one that suits the scale.
    parts: Sequence[str] = ()


class Settings(NamedTuple):
    model: str
    scale: float
    strength: float
    noise: float | None
    kernel: str | None = None  # A name, and never a file of the server.
    region: Box | None = None

    @classmethod
    def parse(cls, model: object, scale: object, strength: object, noise: object, kernel: object = None) -> Settings:
        """From the controls' values, as they were typed."""
        factor, level = _parse("scale", scale), _parse("noise", noise) if noise not in (None, "") else None
        factor, name = int(factor) if factor.is_integer() else factor, "".join(str(kernel or "").split())
        return cls(str(model), factor, _parse("strength", strength), level, name or None)

    def options(self, served: ServedModels) -> Options:
        if self.model not in served.models:
            raise ValueError(f"this server has no model {self.model}; it has {', '.join(served.models)}")
        framing = Framing(self.scale, region=self.region)
        return Options(framing, self.noise, self.kernel, self.strength, served.models[self.model])

    def output_name(self, name: str, kind: Format) -> str:
        path = PurePath(name)
        suffix = path.suffix if path.suffix.lower() in kind.suffixes else kind.suffixes[0]
        return f"{path.stem}_x{_number(self.scale)}{'_region' if self.region else ''}{suffix}"

    def command(self, name: str, kind: Format, served: ServedModels) -> list[str]:
        """Its words, quoted for a POSIX shell."""
        words = ["udke", "upscale", _path(name), "-o", _path(self.output_name(name, kind))]
        words += ["--scale", _number(self.scale)]
        if self.strength != Options.strength:
            words += ["--strength", _number(self.strength)]
        if self.noise is not None:
            words += ["--noise", _number(self.noise)]
        if self.kernel:
            words += ["--kernel", self.kernel]
        if self.region:
            words += ["--region", ",".join(map(str, self.region))]
        if served.models[self.model] is not None:
            words += ["--model", _path(self.model)]
            words += [word for part in served.parts for word in ("--parts", _path(part))]
        return [shlex.quote(word) for word in words]


def _parse(name: str, value: object) -> float:
    try:
        return float(str(value))
    except ValueError:
        raise ValueError(f"{name} is {value or ''!r}, but must be a number; write it as 2 or 0.5") from None


def _number(value: float) -> str:
    """Every digit, since a rounded value would give another file."""
    return repr(float(value)).removesuffix(".0")


def _path(name: str) -> str:
    return f"./{name}" if name.startswith("-") else name
