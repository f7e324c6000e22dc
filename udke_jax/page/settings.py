"""What a visitor asks for, as the options of `photo` and as the command that does the same."""

from __future__ import annotations

import shlex
from pathlib import PurePath
from typing import TYPE_CHECKING, NamedTuple

from udke_jax.choices import DEBLUR_MODEL
from udke_jax.photo.options import Framing, Options

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from udke_jax.imagefiles.formats import Format
    from udke_jax.model.interface import Model


TASKS = ("Enlarge", "Deblur")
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
    deblur: bool = False  # Then the scale is 1.
    region: Box | None = None

    @classmethod
    def parse(
        cls,
        model: object,
        scale: object,
        strength: object,
        noise: object,
        kernel: object = None,
        task: object = TASKS[0],
    ) -> Settings:
        """From the controls' values, as they were typed."""
        factor, level = _parse("scale", scale), _parse("noise", noise) if noise not in (None, "") else None
        factor, name = int(factor) if factor.is_integer() else factor, "".join(str(kernel or "").split())
        if task not in TASKS:
            raise ValueError(f"the task is {task!r}; choose {' or '.join(TASKS)}")
        deblur = task == TASKS[1]
        return cls(str(model), 1 if deblur else factor, _parse("strength", strength), level, name or None, deblur)

    def options(self, served: ServedModels) -> Options:
        if self.model not in served.models:
            raise ValueError(f"this server has no model {self.model}; it has {', '.join(served.models)}")
        framing, usual = Framing(self.scale, region=self.region), DEBLUR_MODEL if self.deblur else None
        return Options(framing, self.noise, self.kernel, self.strength, self._chosen(served) or usual)

    def _chosen(self, served: ServedModels) -> Model | None:
        """None for the shipped one that suits the task and the scale."""
        model = served.models[self.model]
        return None if model and self.deblur and model.config.scale != 1 else model

    def output_name(self, name: str, kind: Format) -> str:
        path = PurePath(name)
        suffix = path.suffix if path.suffix.lower() in kind.suffixes else kind.suffixes[0]
        done = "deblurred" if self.deblur else f"x{_number(self.scale)}"
        return f"{path.stem}_{done}{'_region' if self.region else ''}{suffix}"

    def command(self, name: str, kind: Format, served: ServedModels) -> list[str]:
        """Its words, quoted for a POSIX shell."""
        words = ["udke", "deblur" if self.deblur else "upscale", _path(name), "-o", _path(self.output_name(name, kind))]
        words += [] if self.deblur else ["--scale", _number(self.scale)]
        if self.strength != Options.strength:
            words += ["--strength", _number(self.strength)]
        if self.noise is not None:
            words += ["--noise", _number(self.noise)]
        if self.kernel:
            words += ["--kernel", self.kernel]
        if self.region:
            words += ["--region", ",".join(map(str, self.region))]
        if self._chosen(served):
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
