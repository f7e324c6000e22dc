"""What defines a model's structure. Exported files and training workdirs store it."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

BUILT_IN = ("paper", "release", "compact")  # Reserved. Parts of a user's own may take a later variant's name.
PARAMETRISATIONS = {"paper": ("plain", "scaled"), "compact": ("plain", "photo", "staged")}


@dataclasses.dataclass(frozen=True)
class ModelConfig:
    variant: str = "paper"
    scale: int = 2
    kernel_size: int = 11
    stages: int = 6
    widths: tuple[int, ...] = (64, 128, 256, 512)  # Net_X's channels at each resolution.
    units: int = 4  # Residual units in each block of Net_X.
    kernel_width: int = 16  # Net_K's channels.
    hyper_width: int = 64
    max_noise: float = 7.65  # The most that training showed the model. The trainer fills it in.
    dtype: str = "float32"  # Of the priors' arithmetic. Weights and solvers are float32 regardless.
    parametrisation: str = "plain"  # One of the variant's PARAMETRISATIONS. Files of format 1 are all plain.

    def __post_init__(self) -> None:
        if not isinstance(self.variant, str):
            raise ValueError(f"model.variant is {self.variant!r}, but must be a name")
        if self.parametrisation not in (choices := PARAMETRISATIONS.get(self.variant, ("plain",))):
            raise ValueError(f"model.parametrisation is {self.parametrisation!r}; choose {' or '.join(choices)}")
        if self.dtype not in ("float32", "bfloat16"):
            raise ValueError(f"model.dtype is {self.dtype!r}; choose float32 or bfloat16")
        for name, value in dataclasses.asdict(self).items():
            values = value if name == "widths" else (value,)
            if name not in ("variant", "dtype", "max_noise", "parametrisation") and not (
                values and all(type(v) is int and v > 0 for v in values)
            ):
                raise ValueError(f"model.{name} is {value!r}, but must hold positive integers")
        if self.kernel_size % 2 == 0:
            raise ValueError(f"model.kernel_size is {self.kernel_size}, but must be odd")

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> ModelConfig:
        unknown = sorted(set(fields) - {field.name for field in dataclasses.fields(cls)})
        if unknown:
            raise ValueError(f"unknown model settings: {', '.join(unknown)}")
        return cls(**{**fields, "widths": tuple(fields.get("widths", cls.widths))})
