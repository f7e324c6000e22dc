"""The options of `upscale`: checking them, and finding the model that serves a factor."""

from __future__ import annotations

import dataclasses
import os
from functools import cache
from numbers import Integral
from typing import TYPE_CHECKING

from udke_jax.degradation.checks import as_scale
from udke_jax.inference import choices, tiles
from udke_jax.inference.framing import Framing
from udke_jax.model.interface import Model
from udke_jax.model.store import load_model, shipped_names

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    ModelSource = Model | str | os.PathLike[str] | None


@dataclasses.dataclass
class Options:
    """See `upscale` for their meanings. Making one checks them, and loads the model if one is named."""

    framing: Framing = dataclasses.field(default_factory=Framing)
    noise: float | None = None
    kernel: ArrayLike | None = None
    strength: float = 1.0
    model: ModelSource = None
    tile: int = tiles.TILE
    passes: int | None = None
    precision: str = "auto"

    def __post_init__(self) -> None:
        framing = self.framing
        check_options(self.noise, framing.align, self.strength, self.tile, self.passes)
        if self.precision not in choices.PRECISIONS:
            raise ValueError(f"precision is {self.precision!r}, but must be 'auto' or 'float32'")
        if self.model is not None:
            self.model = _load(self.model)
            # A model made for another of the usual factors was most likely picked by mistake.
            if not (framing.width or framing.height) and (scale := framing.scale or 2) in _shipped_scales():
                self.model = self.model.at_scale(int(scale))

    def model_for(self, height: int, width: int) -> Model:
        """If its scale is not the factor, its result is resampled. Shrinking loses less than enlarging does."""
        factor, scales = self.framing.factor(height, width), _shipped_scales()
        nearest = next((scale for scale in scales if scale >= factor), scales[-1])
        if self.model is None:
            return choose_model(None, nearest)
        model = _load(self.model)
        try:  # Some models serve any whole factor.
            return model.at_scale(factor if isinstance(factor, int) else nearest)
        except ValueError:
            return model


def check_options(
    noise: float | None, align: str, strength: float, tile: int = tiles.TILE, passes: int | None = None
) -> None:
    if passes is not None and (not isinstance(passes, Integral) or passes not in choices.PASSES):
        raise ValueError(f"passes is {passes!r}, but must be one of {', '.join(map(str, choices.PASSES))}")
    if tile < tiles.SMALLEST:
        raise ValueError(f"tile is {tile}, but must be at least {tiles.SMALLEST} pixels")
    if noise is not None and not 0 <= noise <= 255:
        raise ValueError(f"noise is {noise}, but must be a standard deviation from 0 to 255 grey levels")
    if align not in choices.ALIGNMENTS:
        raise ValueError(f"align is {align!r}, but must be 'center' or 'corner'")
    if not 0 <= strength <= 1:
        raise ValueError(f"strength is {strength}, but must be from 0 to 1")


def choose_model(model: ModelSource, scale: int) -> Model:
    """A model that enlarges by exactly this factor."""
    scale = as_scale(scale)
    if model is None and scale not in _shipped_scales():
        scales = ", ".join(map(str, _shipped_scales()))
        raise ValueError(f"unsupported scale {scale}: the shipped models enlarge by {scales}")
    return _load(f"compact_x{scale}" if model is None else model).at_scale(scale)


def _load(model: Model | str | os.PathLike[str]) -> Model:
    if isinstance(model, Model):
        return model
    return _shipped(model) if model in shipped_names() else load_model(model)


def _shipped_scales() -> list[int]:
    return sorted(int(name.removeprefix("compact_x")) for name in shipped_names() if name.startswith("compact_x"))


_shipped = cache(load_model)
