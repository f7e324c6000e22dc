"""What defines a model's structure. Exported files and training workdirs store it."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

BUILT_IN = ("paper", "release", "compact")  # Reserved. Parts of a user's own may take a later variant's name.
PARAMETRISATIONS = {"paper": ("plain", "scaled"), "compact": ("plain", "photo", "staged")}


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
    # "plain" or "scaled" for the paper's model, and "plain", "photo" or "staged" for the compact one. In a training
    # config, "auto" takes that of the resumed run or of `init`, or else "scaled" for the paper's model.
    parametrisation: str = "plain"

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
