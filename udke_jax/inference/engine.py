"""Restoring a picture of any size tile by tile, with the kernels that were estimated for all of it."""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from udke_jax.choices import PASSES
from udke_jax.imagefiles.picture import from_float
from udke_jax.inference import devices, self_ensemble, tiles
from udke_jax.inference.devices import finite
from udke_jax.inference.estimators import overlays
from udke_jax.kernels.centre_grid import positions
from udke_jax.kernels.ops import trimmed
from udke_jax.model.compact.int8 import backend
from udke_jax.resampling.interpolation import shift
from udke_jax.resources import cores, release_memory

if TYPE_CHECKING:
    from collections.abc import Callable

    from jaxtyping import Float
    from numpy.typing import DTypeLike

    from udke_jax.inference.measurement import Measurement, Picture
    from udke_jax.model.interface import Model

    Kernels = Float[np.ndarray, "stages k k"]
    Images = Float[np.ndarray, "stages height width c"]
    Tile = tuple[tiles.Span, ...]

_MOST_WORKERS = 4  # Each holds a tile's memory.


def check_options(strength: float, passes: int | None, tile: int = tiles.TILE) -> None:
    if passes is not None and (not isinstance(passes, Integral) or passes not in PASSES):
        raise ValueError(f"passes is {passes!r}, but must be one of {', '.join(map(str, PASSES))}")
    if tile < tiles.SMALLEST:
        raise ValueError(f"tile is {tile}, but must be at least {tiles.SMALLEST} pixels")
    if not 0 <= strength <= 1:
        raise ValueError(f"strength is {strength}, but must be from 0 to 1")


def by_stage(model: Model, estimates: Float[np.ndarray, "stages+1 k k"]) -> Kernels:
    """Which of the estimates each stage's Solve_X uses."""
    return estimates[1:] if model.kernel_first else estimates[:-1]


def at_every_stage(model: Model, kernel: Float[np.ndarray, "k k"]) -> Kernels:
    return np.stack([trimmed(kernel, model.stage_kernel_size)] * model.config.stages).astype(np.float32)


def default_passes(model: Model, height: int, width: int) -> int:
    return model.hints.passes if height * width <= tiles.TILE**2 else 1


class Restorer:
    """One model and one LR picture.

    Args:
        model: Any set of parts.
        measured: The picture, or the part of it to restore.
        tile: The largest side to process at once.
        periodic: The picture was blurred with wrapping borders, so a model that assumes so runs on it whole.
        passes: How many flips to average. By default 1, unless the model asks for more and the picture is small.
        integers: Net_X may run in 8-bit integers, if the model and the device suit that.
    """

    def __init__(
        self,
        model: Model,
        measured: Measurement,
        tile: int = tiles.TILE,
        periodic: bool = False,
        passes: int | None = None,
        integers: bool = False,
    ) -> None:
        hints, (h, w, _) = model.hints, measured.y.shape
        self.model, self.shape, self.border = model, measured.y.shape, 0 if periodic else hints.border
        self.passes = passes or default_passes(model, h, w)
        pictures = measured.y, measured.original, measured.overlay
        bordered = (None if v is None else tiles.with_border(v, self.border) for v in pictures)
        self.measured = measured._replace(**dict(zip(("y", "original", "overlay"), bordered, strict=True)))  # type: ignore[arg-type]
        self.tile, self.whole = tile, periodic and hints.border > 0
        self._lay_out(blur=1)
        self.int8 = (
            backend.Int8Backend(model) if integers and self.batch == 1 and backend.suits(model, self.sides) else None
        )

    def _lay_out(self, blur: int) -> None:
        """Choose the tiles, the canvas that the model runs on and the batch, for a blur so many pixels wide."""
        hints, shape = self.model.hints, self.shape[:2]
        self.sides: tuple[int, ...]
        if hints.deblurs:
            self.sides, spans = tiles.with_margin(shape, blur)
        elif self.whole:
            self.sides, spans = shape, [[tiles.Span(0, n, 0, n)] for n in shape]
        else:
            tile = tiles.largest_side(shape, self.tile, hints.halo)
            spans = [tiles.spans(n, tile, hints.halo, self.border) for n in shape]
            self.sides = tuple(along[0].size for along in spans)
        self.tiles = list(product(*spans))
        self.batch = devices.batch_size(len(self.tiles), math.prod(self.sides) * self.model.config.scale**2)

    def prepare(self) -> None:
        """Compile what `restore` runs by default. Another thread can do this while the kernel is estimated."""
        seen = self.measured.on_canvases([self.measured.y[:1, :1]] * self.batch, self.sides)
        kernels = at_every_stage(self.model, np.zeros((self.model.stage_kernel_size,) * 2))
        if self.int8:
            self.int8.prepare(seen, kernels)
        else:
            devices.prepare(self.model, seen, kernels)

    def restore(
        self,
        kernels: Kernels,
        offset: tuple[float, float] = (0, 0),
        strength: float = 1,
        every_stage: bool = False,
        known: bool = False,
        progress: Callable[[float], object] | None = None,
        dtype: DTypeLike = np.float32,
    ) -> Images:
        """The last stage's image, or every stage's, moved down and right by `offset` HR pixels.

        `known` says that the kernels are the true blur, not estimates. Floats lie in [0, 1]; integers fill their type.
        """
        scale, (h, w, channels) = self.model.config.scale, self.shape
        out = np.empty((len(kernels) if every_stage else 1, h * scale, w * scale, channels), dtype)
        self._lay_out(len(trimmed(kernels[-1], negligible=1e-3)))
        moved = tuple(np.subtract(offset, self.model.offset))
        if max(h, w) > 2 * tiles.TILE:
            release_memory()

        def fill(batch: list[Tile]) -> int:
            for tile, images in zip(batch, self._restore_tiles(batch, kernels, every_stage, known), strict=True):
                source = [slice((s.first - s.start) * scale, (s.last - s.start) * scale) for s in tile]
                target = [slice((s.first - self.border) * scale, (s.last - self.border) * scale) for s in tile]
                kept = images if strength == 1 else strength * images + (1 - strength) * _blur(images, kernels[-1])
                out[:, target[0], target[1]] = from_float(shift(kept, moved)[:, source[0], source[1]].clip(0, 1), dtype)
            return len(batch)

        # XLA spreads a float32 tile over the cores, but the integer network takes one core for each tile.
        workers = ThreadPoolExecutor(min(cores(), _MOST_WORKERS) if self.int8 else 1)
        try:
            batches = (self.tiles[first : first + self.batch] for first in range(0, len(self.tiles), self.batch))
            for count in workers.map(fill, batches):
                if progress:
                    progress(count / len(self.tiles))
        finally:
            workers.shutdown(cancel_futures=True)
        return out

    def _restore_tiles(self, batch: list[Tile], kernels: Kernels, every_stage: bool, known: bool) -> list[Images]:
        def restored(picture: Picture, kernels: Kernels, known: bool) -> list[Images]:
            run = partial(self._run, every_stage=every_stage, known=known)
            parts = [tiles.cut(picture, *tile) for tile in batch]
            found = self_ensemble.average_flips(run, parts, kernels, self.passes, self.model.centre_grid)
            return [finite(images.mean(-1, keepdims=True) if self.shape[-1] == 1 else images) for images in found]

        plain, overlay = restored(self.measured.y, kernels, known), self.measured.overlay
        masks = [] if overlay is None else [tiles.cut(overlay, *tile)[..., 0] for tile in batch]
        if not any(mask.any() for mask in masks):
            return plain
        scale = self.model.config.scale
        box = np.clip((scale + 1) / 2 - np.abs(positions(self.model.stage_kernel_size)), 0, 1) / scale
        sharp = restored(self.measured.original, at_every_stage(self.model, np.outer(box, box)), True)
        return [a + overlays.share(mask, scale) * (b - a) for a, b, mask in zip(plain, sharp, masks, strict=True)]

    def _run(self, parts: list[Picture], kernels: Kernels, every_stage: bool, known: bool) -> list[Images]:
        fits = all(y.shape[0] <= self.sides[0] and y.shape[1] <= self.sides[1] for y in parts)  # Unless transposed.
        filled, scale = parts + parts[:1] * (self.batch - len(parts)), self.model.config.scale
        seen = self.measured.on_canvases(filled, self.sides[:: 1 if fits else -1], known or self.model.hints.trust)
        if self.int8 and not every_stage:
            found = self.int8(seen, kernels)[None]
        else:
            found = devices.restore(self.model, seen, kernels, every_stage)
        return [images[:, : len(y) * scale, : y.shape[1] * scale] for y, images in zip(parts, found, strict=False)]


def _blur(images: Float[np.ndarray, "n h w c"], kernel: Float[np.ndarray, "k k"]) -> Float[np.ndarray, "n h w c"]:
    from scipy import fft  # Slow to import, and seldom needed.

    radius, (h, w) = len(kernel) // 2, images.shape[1:3]
    padded = np.pad(images, ((0, 0), (radius, radius), (radius, radius), (0, 0)), "edge")
    shape = [fft.next_fast_len(n, real=True) for n in padded.shape[1:3]]
    gain = fft.rfft2(kernel / kernel.sum(), shape).conj()[..., None]
    return fft.irfft2(fft.rfft2(padded, shape, (1, 2)) * gain, shape, (1, 2))[:, :h, :w]
