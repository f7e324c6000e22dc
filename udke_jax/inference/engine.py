"""Restoring a picture of any size tile by tile, with the kernels that were estimated for all of it."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from udke_jax.choices import PASSES
from udke_jax.inference import crops, self_ensemble, tiles
from udke_jax.inference.estimators import overlays
from udke_jax.inference.measurement import finite
from udke_jax.kernels.centre_grid import positions
from udke_jax.kernels.ops import trimmed
from udke_jax.model.compact.int8 import backend
from udke_jax.model.export_cache import CachedJit
from udke_jax.model.unroll import Observation, unroll
from udke_jax.resampling.interpolation import shift
from udke_jax.resources import cores, release_memory

if TYPE_CHECKING:
    from collections.abc import Callable, Hashable

    from jaxtyping import Array, Float

    from udke_jax.inference.measurement import Measurement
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
    return min(model.hints.passes, self_ensemble.affordable(height, width))


class Restorer:
    """One model and one LR picture.

    Args:
        model: Any set of parts.
        measured: The picture, or the part of it to restore.
        tile: The largest side to process at once.
        periodic: The picture was blurred with wrapping borders, so a model that assumes so runs on it whole.
        passes: How many flips to average. By default, as many as the model asks for and are quick.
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
        self.spans = [
            [tiles.Span(0, n, 0, n)] if periodic and hints.border else tiles.spans(n, tile, hints.halo, self.border)
            for n in (h, w)
        ]
        self.sides = tuple(spans[0].size for spans in self.spans)
        self.int8 = backend.Int8Backend(model) if integers and backend.suits(model, self.sides) else None

    @property
    def shapes(self) -> Hashable:
        """Pictures for which this is equal share their compiled code."""
        return crops.pooled_shape(*self.shape[:2]), *self.sides

    def prepare(self) -> None:
        """Compile what `restore` runs by default. Another thread can do this while the kernel is estimated."""
        seen = self.measured.observation(np.zeros((1, *self.sides, 3), np.float32))
        kernels = at_every_stage(self.model, np.zeros((self.model.stage_kernel_size,) * 2))
        if self.int8:
            self.int8.prepare(seen, kernels)
        else:
            _last_image.prepare(self.model, seen, kernels[:, None])

    def restore(
        self,
        kernels: Kernels,
        offset: tuple[float, float] = (0, 0),
        strength: float = 1,
        every_stage: bool = False,
        known: bool = False,
        progress: Callable[[float], object] | None = None,
    ) -> Images:
        """The last stage's image, or every stage's, in [0, 1] and moved down and right by `offset` HR pixels.

        `known` says that the kernels are the true blur, not estimates.
        """
        scale, (h, w, channels) = self.model.config.scale, self.shape
        out = np.empty((len(kernels) if every_stage else 1, h * scale, w * scale, channels), np.float32)
        every_tile, moved = list(product(*self.spans)), tuple(np.subtract(offset, self.model.offset))
        if len(every_tile) > 1:
            release_memory()

        def fill(tile: Tile) -> None:
            images = self._tile(tile, kernels, strength, every_stage, known)
            source = [slice((s.first - s.start) * scale, (s.last - s.start) * scale) for s in tile]
            target = [slice((s.first - self.border) * scale, (s.last - self.border) * scale) for s in tile]
            shift(images, moved)[:, source[0], source[1]].clip(0, 1, out=out[:, target[0], target[1]])

        # XLA spreads a float32 tile over the cores, but the integer network takes one core for each tile.
        workers = ThreadPoolExecutor(min(cores(), _MOST_WORKERS) if self.int8 else 1)
        try:
            for _ in workers.map(fill, every_tile):
                if progress:
                    progress(1 / len(every_tile))
        finally:
            workers.shutdown(cancel_futures=True)
        return out

    def _tile(self, tile: Tile, kernels: Kernels, strength: float, every_stage: bool, known: bool) -> Images:
        def restored(picture: Float[np.ndarray, "h w c"], kernels: Kernels, known: bool) -> Images:
            run, y = partial(self._run, every_stage=every_stage, known=known), tiles.cut(picture, *tile)
            images = finite(self_ensemble.average_flips(run, y, kernels, self.passes, self.model.centre_grid))
            images = images.mean(-1, keepdims=True) if self.shape[-1] == 1 else images
            return images if strength == 1 else strength * images + (1 - strength) * _blur(images, kernels[-1])

        images, overlay = restored(self.measured.y, kernels, known), self.measured.overlay
        if overlay is None or not (mask := tiles.cut(overlay, *tile)[..., 0]).any():
            return images
        scale = self.model.config.scale
        box = np.clip((scale + 1) / 2 - np.abs(positions(self.model.stage_kernel_size)), 0, 1) / scale
        sharp = restored(self.measured.original, at_every_stage(self.model, np.outer(box, box)), True)
        return images + overlays.share(mask, scale) * (sharp - images)

    def _run(self, y: Float[np.ndarray, "h w c"], kernels: Kernels, every_stage: bool, known: bool) -> Images:
        seen = self.measured.observation(y[None], known)
        if self.int8 and not every_stage:
            return self.int8(seen, kernels)
        return np.asarray((_every_image if every_stage else _last_image)(self.model, seen, kernels[:, None]))


@CachedJit
def _every_image(model: Model, seen: Observation, kernels: Array) -> Float[Array, "stages height width 3"]:
    return unroll(model, seen, kernels).images[:, 0]


@CachedJit
def _last_image(model: Model, seen: Observation, kernels: Array) -> Float[Array, "1 height width 3"]:
    return unroll(model, seen, kernels).images[-1]


def _blur(images: Float[np.ndarray, "n h w c"], kernel: Float[np.ndarray, "k k"]) -> Float[np.ndarray, "n h w c"]:
    from scipy import fft  # Slow to import, and seldom needed.

    radius, (h, w) = len(kernel) // 2, images.shape[1:3]
    padded = np.pad(images, ((0, 0), (radius, radius), (radius, radius), (0, 0)), "edge")
    shape = [fft.next_fast_len(n, real=True) for n in padded.shape[1:3]]
    gain = fft.rfft2(kernel / kernel.sum(), shape).conj()[..., None]
    return fft.irfft2(fft.rfft2(padded, shape, (1, 2)) * gain, shape, (1, 2))[:, :h, :w]
