"""The options of `upscale` and `deblur`, their checks, and what follows from them for one picture."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Sequence
from functools import cache
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from udke_jax import choices
from udke_jax.choices import LARGEST_SCALE
from udke_jax.degradation.checks import as_scale
from udke_jax.kernels import named
from udke_jax.kernels.checks import checked_or_grid
from udke_jax.model import tiles
from udke_jax.model.interface import Estimate, Model
from udke_jax.model.store import load_model, shipped_names
from udke_jax.model.variables import for_inference
from udke_jax.resampling import Axis, Grid
from udke_jax.resources import check_size

ModelSource = Model | str | os.PathLike[str] | None
WIDEST_KERNEL = 151  # That is estimated, in input pixels.


@dataclasses.dataclass(frozen=True)
class Framing:
    """What was asked for. Making one checks what can be checked without a picture."""

    scale: float | None = None
    width: int | None = None
    height: int | None = None
    region: Sequence[int] | None = None
    align: str = "center"

    def __post_init__(self) -> None:
        if self.align not in choices.ALIGNMENTS:
            raise ValueError(f"align is {self.align!r}, but must be 'center' or 'corner'")
        if sum(value is not None for value in (self.scale, self.width, self.height)) > 1:
            raise ValueError("give only one of scale, width and height; the picture keeps its proportions")
        if self.scale is not None and not (_is(self.scale, Real) and 1 <= self.scale <= LARGEST_SCALE):
            raise ValueError(f"unsupported scale {self.scale!r}: it must be a number from 1 to {LARGEST_SCALE}")
        for name, size in (("width", self.width), ("height", self.height)):
            if size is not None and not (_is(size, Integral) and size > 0):
                raise ValueError(f"{name} is {size!r}, but must be a positive whole number of pixels")
        if (box := self.region) is not None:
            whole = np.shape(box) == (4,) and all(_is(n, Integral) for n in box)
            if not whole or min(box[:2]) < 0 or min(box[2:]) < 1:
                raise ValueError(f"region is {box!r}, but must be X, Y, W, H in whole pixels, from 0, 0, 1, 1 up")

    def box(self, height: int, width: int) -> tuple[int, int, int, int]:
        """Left, top, width and height of the part to restore."""
        x, y, w, h = (0, 0, width, height) if self.region is None else map(int, self.region)
        if x + w > width or y + h > height:
            raise ValueError(f"the region {x},{y},{w},{h} reaches outside the picture, which is {width}x{height}")
        return x, y, w, h

    def factor(self, height: int, width: int) -> float:
        """An int if it is whole."""
        *_, w, h = self.box(height, width)
        factor = float(self.width / w if self.width else self.height / h if self.height else self.scale or 2)
        if not 1 <= factor <= LARGEST_SCALE:
            name, size, old = ("width", self.width, w) if self.width else ("height", self.height, h)
            raise ValueError(
                f"a {name} of {size} is a scale of {factor:.3g}, but that must be from 1 to {LARGEST_SCALE}; "
                f"give a {name} from {old} to {LARGEST_SCALE * old}"
            )
        return int(factor) if factor.is_integer() else factor

    def grid(self, height: int, width: int) -> Grid:
        """As with ordinary resizers, the output covers its input exactly, whatever rounding did to its size."""
        (x, y, w, h) = self.box(height, width)
        factor = self.factor(height, width)

        def axis(start: int, length: int) -> Axis:
            step = length / (size := round(length * factor))
            return Axis(start + (self.align == "corner") * (1 - step) / 2, step, size)

        return Grid(axis(y, h), axis(x, w))

    def context(self, height: int, width: int, margin: int) -> tuple[slice, slice]:
        """The rows and columns that the model has to see."""
        x, y, w, h = self.box(height, width)
        top, left = (max(start - margin, 0) // tiles.STEP * tiles.STEP for start in (y, x))
        rows = slice(top, min(y + h + margin, height))
        columns = slice(left, min(x + w + margin, width))
        return rows, columns


@dataclasses.dataclass
class Options:
    """See `upscale` for their meanings. Making one checks them, and loads the model if one is named."""

    framing: Framing = dataclasses.field(default_factory=Framing)
    noise: float | None = None
    kernel: ArrayLike | str | None = None  # Afterwards a normalised matrix or grid, or a resizer's name.
    strength: float = 1.0
    model: ModelSource = None
    tile: int = tiles.TILE
    passes: int | None = None
    precision: str = "auto"
    kernel_size: int | None = None

    def __post_init__(self) -> None:
        framing = self.framing
        check_options(self.strength, self.passes, self.tile)
        if self.noise is not None and not 0 <= self.noise <= 255:
            raise ValueError(f"noise is {self.noise}, but must be a standard deviation from 0 to 255 grey levels")
        if self.precision not in choices.PRECISIONS:
            raise ValueError(f"precision is {self.precision!r}, but must be 'auto' or 'float32'")
        if (size := self.kernel_size) is not None:
            if not (_is(size, Integral) and size >= 3 and size % 2):
                raise ValueError(f"the kernel size is {size!r}, but must be an odd whole number of pixels from 3 up")
            if self.kernel is not None:
                raise ValueError("a kernel size is for an estimate, so give a kernel or a size, and not both")
        if isinstance(self.kernel, str):
            self.kernel = named.parse(self.kernel)
            if isinstance(self.kernel, str) and framing.align != "center":
                raise ValueError(f"the kernel {self.kernel} is a resizer's, on the center grid; leave align out")
        elif self.kernel is not None:
            self.kernel = checked_or_grid(self.kernel)
        if self.model is not None:
            self.model = _load(self.model)
            # A model made for another of the usual factors was most likely picked by mistake.
            if not (framing.width or framing.height) and (scale := framing.scale or 2) in _shipped_scales():
                self.model = self.model.at_scale(int(scale))
            if self.model.config.scale == 1 and isinstance(self.kernel, str):
                raise ValueError(f"the kernel {self.kernel} is a resizer's, and deblurring keeps the size; use upscale")

    def plan(self, shape: tuple[int, ...], restored: bool = True) -> Plan:
        """For an upright picture of this shape. It is refused if it does not suit the options or the memory."""
        framing, size = self.framing, shape[:2]
        factor = framing.factor(*size)
        model = self._model_for(factor)
        context = framing.context(size[0], size[1], model.region_margin)
        centred = framing.align == "center"
        scale = model.config.scale
        shift = 0 if factor == scale and not centred else (scale - 1) / 2
        box = framing.box(*size)
        grid = framing.grid(*size)
        plan = Plan(self, model, shape, factor, box, context, grid, centred, shift, restored)
        if (plan.kernel_size or 0) > (widest := min(WIDEST_KERNEL, max(min(size) // 2, 3))):
            raise ValueError(
                f"a kernel size of {self.kernel_size} is too wide: on {size[1]}x{size[0]} pixels it can be at most "
                f"{int(((widest - 1) | 1) * factor - 1) | 1}"
            )
        plan.check_memory(sample_bytes=8 * restored)  # As floats, as integers and encoded.
        return plan

    def _model_for(self, factor: float) -> Model:
        """If its scale is not the factor, its result is resampled. Shrinking loses less than enlarging does."""
        scales = _shipped_scales()
        nearest = next((scale for scale in scales if scale >= factor), scales[-1])
        if self.model is None:
            return choose_model(None, nearest)
        model = _load(self.model)
        try:  # Some models serve any whole factor.
            return model.at_scale(factor if isinstance(factor, int) else nearest)
        except ValueError:
            return model


class Plan(NamedTuple):
    options: Options
    model: Model
    shape: tuple[int, ...]  # Of the input.
    factor: float
    box: tuple[int, int, int, int]
    context: tuple[slice, slice]
    grid: Grid
    centred: bool  # Kernels are moved onto their centroids, so that the picture stays where it is.
    shift: float  # Input pixel i is to lie on pixel `scale * i + shift` of the model's result.
    restored: bool = True  # False if only the kernel is wanted.
    # For evaluation:
    periodic: bool = False  # The picture was blurred with wrapping borders.
    every_stage: bool = False
    blur: Estimate | None = None  # In place of the options' kernel, or of an estimate.

    @property
    def kernel_size(self) -> int | None:
        """In input pixels."""
        return self.options.kernel_size and max(int(self.options.kernel_size / self.factor) | 1, 3)

    def check_memory(self, sample_bytes: int) -> None:
        (height, width, channels), (rows, columns) = self.shape, self.context
        samples = (rows.stop - rows.start) * (columns.stop - columns.start) * channels
        check_size(height, width, channels, sample_bytes * samples * max(self.model.config.scale, self.factor) ** 2)


def check_options(strength: float, passes: int | None, tile: int = tiles.TILE) -> None:
    if passes is not None and not (_is(passes, Integral) and passes in choices.PASSES):
        raise ValueError(f"passes is {passes!r}, but must be one of {', '.join(map(str, choices.PASSES))}")
    if not (_is(tile, Integral) and tiles.SMALLEST <= tile <= tiles.LARGEST):
        raise ValueError(f"tile is {tile}, but must be at least {tiles.SMALLEST} pixels and at most {tiles.LARGEST}")
    if not 0 <= strength <= 1:
        raise ValueError(f"strength is {strength}, but must be from 0 to 1")


def choose_model(model: ModelSource, scale: int) -> Model:
    """A model that enlarges by exactly this factor."""
    scale = as_scale(scale)
    if model is None and scale not in _shipped_scales():
        scales = ", ".join(map(str, _shipped_scales()))
        raise ValueError(f"unsupported scale {scale}: the shipped models enlarge by {scales}")
    return _load(f"compact_x{scale}" if model is None else model).at_scale(scale)


def deblurring_model(model: ModelSource) -> Model:
    """A model that keeps the size."""
    return _load(choices.DEBLUR_MODEL if model is None else model).at_scale(1)


def _load(model: Model | str | os.PathLike[str]) -> Model:
    if isinstance(model, Model):
        return for_inference(model)
    return _shipped(model) if model in shipped_names() else load_model(model)


def _shipped_scales() -> list[int]:
    return sorted(int(name.removeprefix("compact_x")) for name in shipped_names() if name.startswith("compact_x"))


_shipped = cache(load_model)


def _is(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)
