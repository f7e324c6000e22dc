"""What defines a model's structure. Exported files and training workdirs store it."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from numbers import Real
from typing import Any

BUILT_IN = ("paper", "release", "compact")  # Reserved. Parts of a user's own may take a later variant's name.
# Oldest first.
PARAMETRISATIONS = {
    "paper": ("plain", "scaled"),
    "compact": ("plain", "photo", "staged"),
    "deblur": ("plain", "camera"),
}
# The most that each may be. For `widths`, that is each of at most 8.
LIMITS = {
    "scale": 32,
    "kernel_size": 255,
    "stages": 100,
    "widths": 4096,
    "units": 64,
    "kernel_width": 4096,
    "hyper_width": 4096,
}


@dataclasses.dataclass(frozen=True)
class ModelConfig:
    """A model's structure. These are also the fields under `model` in a training config."""

    variant: str = "paper"  # "paper", "without_solve_k", "release", "compact", "deblur", or the name of your own parts.
    scale: int = 2  # The factor that it enlarges by.
    kernel_size: int = 11  # The odd side of its kernels, in HR pixels.
    stages: int = 6  # How many times Algorithm 1 repeats its four updates.
    widths: tuple[int, ...] = (64, 128, 256, 512)  # Net_X's channels at each resolution.
    units: int = 4  # Residual units in each block of Net_X.
    kernel_width: int = 16  # Net_K's channels.
    hyper_width: int = 64  # HypaNet's hidden units.
    max_noise: float = 7.65  # The most that training showed the model. The trainer fills it in.
    dtype: str = "float32"  # Or "bfloat16", for Net_X's activations. Weights and solvers stay float32.
    # "plain" or "scaled" for the paper's model, "plain", "photo" or "staged" for the compact one, and "plain" or
    # "camera" for deblurring. "auto" is the last of these, or in a training config that of the resumed run or `init`.
    parametrisation: str = "auto"

    def __post_init__(self) -> None:
        if not isinstance(self.variant, str):
            raise ValueError(f"model.variant is {self.variant!r}, but must be a name")
        choices = PARAMETRISATIONS.get(self.variant, ("plain",))
        if self.parametrisation == "auto" or self.variant not in PARAMETRISATIONS:
            object.__setattr__(self, "parametrisation", choices[-1])
        if self.parametrisation not in choices:
            raise ValueError(f"model.parametrisation is {self.parametrisation!r}; choose {' or '.join(choices)}")
        if self.dtype not in ("float32", "bfloat16"):
            raise ValueError(f"model.dtype is {self.dtype!r}; choose float32 or bfloat16")
        if not (isinstance(self.max_noise, Real) and 0 <= self.max_noise <= 255):
            raise ValueError(f"model.max_noise is {self.max_noise!r}, but must be from 0 to 255 grey levels")
        object.__setattr__(self, "widths", tuple(self.widths))
        if not 1 <= len(self.widths) <= 8:
            raise ValueError(f"model.widths has {len(self.widths)} entries, but must have 1 to 8")
        for name, most in LIMITS.items():
            values = self.widths if name == "widths" else [getattr(self, name)]
            if not all(type(value) is int and 0 < value <= most for value in values):
                raise ValueError(f"model.{name} is {getattr(self, name)!r}, but must hold integers from 1 to {most}")
        if self.kernel_size % 2 == 0:
            raise ValueError(f"model.kernel_size is {self.kernel_size}, but must be odd")

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> ModelConfig:
        unknown = sorted(set(fields) - {field.name for field in dataclasses.fields(cls)})
        if unknown:
            raise ValueError(f"unknown model settings: {', '.join(unknown)}")
        return cls(**fields)
