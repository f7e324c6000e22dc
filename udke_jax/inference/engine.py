"""Running a model over one picture of any size: one kernel estimate for all of it, then tile by tile."""

from __future__ import annotations

import copy
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from scipy import ndimage

from udke_jax.degradation import grids
from udke_jax.degradation.periodic import periodic_part
from udke_jax.inference import flips, memory, overlays, quick, threads, tiles
from udke_jax.inference.compression import estimate_compression
from udke_jax.inference.traces import Traced
from udke_jax.model.interface import Model
from udke_jax.model.unroll import Observation, unroll

if TYPE_CHECKING:
    from collections.abc import Callable, Hashable

    from jaxtyping import Array, Float

    Kernels = Float[np.ndarray, "stages k k"]
    Images = Float[np.ndarray, "stages height width c"]
    Piece = tuple[tiles.Span, ...]

GUARD = 8  # LR pixels of mirrored picture that keep a wrapping model's seam out of sight.
_MOST_WORKERS = 4  # Each holds a tile's memory.


class Restorer:
    """One model and one LR picture.

    Args:
        model: Any set of parts.
        y: The picture, grey or RGB.
        noise: In 8-bit grey levels.
        tile: The largest side to process at once.
        periodic: The picture was blurred with wrapping borders, so a model that assumes so runs on it whole.
        passes: How many flips to average. By default, as many of the model's `default_passes` as are quick.
        integers: Net_X may run in 8-bit integers, if the model and the device suit that.
    """

    def __init__(
        self,
        model: Model,
        y: Float[np.ndarray, "h w c"],
        noise: float,
        tile: int = tiles.TILE,
        periodic: bool = False,
        passes: int | None = None,
        integers: bool = False,
    ) -> None:
        self.model, self.noise, self.tile, self.integers = model, noise, tile, integers
        self.compression = estimate_compression(y)
        self.whole = periodic and model.wraps
        self.guard = GUARD if model.wraps and not periodic else 0
        self.passes = passes or min(model.default_passes, flips.affordable(*y.shape[:2]))
        self.overlay = overlays.find(y, noise) if model.spares_overlays else None
        self._take(y, y if self.overlay is None else overlays.filled(y, self.overlay))
        self.survey = _survey(model, self.y)

    def _take(self, original: Float[np.ndarray, "h w c"], y: Float[np.ndarray, "h w c"]) -> None:
        self.original, self.y, self.shape, guard = original, y, y.shape, self.guard
        self.padded = np.pad(y, [(guard,) * 2] * 2 + [(0, 0)], "symmetric") if guard else y
        self.spans = [[tiles.Span(0, n, 0, n)] if self.whole else self._spans(n) for n in y.shape[:2]]
        self.sides = tuple(spans[0].size for spans in self.spans)
        self.quick = quick.Quick(self.model) if self.integers and quick.suits(self.model, self.sides) else None

    def _spans(self, length: int) -> list[tiles.Span]:
        guard = self.guard
        return [
            span._replace(first=max(span.first, guard), last=min(span.last, guard + length))
            for span in tiles.spans(length + 2 * guard, self.tile, self.model.tight_tiles)
        ]

    def part(self, context: tuple[slice, slice]) -> Restorer:
        """A restorer for part of the picture, which keeps what was found in the whole."""
        part = copy.copy(self)
        if self.y[context].shape != self.shape:
            part.overlay = None if self.overlay is None else self.overlay[context]
            part._take(self.original[context], self.y[context])
        return part

    @property
    def shapes(self) -> Hashable:
        """Pictures for which this is equal share their compiled code."""
        return tiles.views_shape(*self.shape[:2]), *self.sides

    def prepare(self) -> None:
        """Compile what `restore` runs by default. Another thread can do this while `estimate` runs."""
        seen = self._observe(np.zeros((1, *self.sides, 3), np.float32))
        kernels = self.constant(np.zeros((self.model.stage_kernel_size,) * 2))
        if self.quick:
            self.quick.prepare(seen, kernels)
        else:
            _last_image.prepare(self.model, seen, kernels[:, None])

    def estimate(self) -> Float[np.ndarray, "stages+1 k k"]:
        """K0, then each stage's kernel."""
        if self.model.pools_crops:
            seen = self._observe(tiles.views(self.y, *tiles.views_shape(*self.shape[:2])))
        elif self.whole:
            seen = self._observe(self.y[None])
        elif self.model.seamless_estimate:  # Mirroring would flip the blur, and a jump would pass for a sharp edge.
            seen = self._observe(np.asarray(_periodic_part(self._crop()))[None])
        else:  # These models read the kernel from the running image, so they need one piece of the picture.
            piece = self._crop() if min(self.shape[:2]) > tiles.TILE else self.padded
            seen = self._observe(tiles.cut(piece, *(tiles.spans(n, tiles.TILE)[0] for n in piece.shape[:2]))[None])
        return _finite(np.asarray(_kernels(self.model, seen)))

    def _crop(self) -> Float[np.ndarray, "rows columns c"]:
        """The most detailed tile, or the middle of a smaller picture, in one of a few sizes."""
        if min(self.shape[:2]) > tiles.TILE:
            return tiles.views(self.y, 1, tiles.TILE)[0]
        sides = [min(n // 16 * 16 or n, tiles.TILE) for n in self.shape[:2]]
        return self.y[tuple(slice((n - m) // 2, (n + m) // 2) for n, m in zip(self.shape, sides, strict=False))]

    def schedule(self, kernels: Float[np.ndarray, "stages+1 k k"]) -> Kernels:
        """Which of the estimates each stage's Solve_X uses."""
        return kernels[1:] if self.model.kernel_first else kernels[:-1]

    def constant(self, kernel: Float[np.ndarray, "k k"]) -> Kernels:
        return np.stack([kernel] * self.model.config.stages).astype(np.float32)

    def restore(
        self,
        kernels: Kernels,
        offset: tuple[float, float] = (0, 0),
        strength: float = 1,
        every_stage: bool = False,
        known: bool = False,
        progress: Callable[[float], object] | None = None,
    ) -> Float[np.ndarray, "stages height width c"]:
        """The last stage's image, or every stage's, in [0, 1] and moved down and right by `offset` HR pixels.

        `known` says that the kernels are the true blur, not estimates.
        """
        scale, (h, w, channels) = self.model.config.scale, self.shape
        out = np.empty((len(kernels) if every_stage else 1, h * scale, w * scale, channels), np.float32)
        pieces, moved = list(product(*self.spans)), tuple(np.subtract(offset, self.model.offset))
        if len(pieces) > 1:
            memory.give_back()

        def restore_piece(piece: Piece) -> None:
            images = self._piece(piece, kernels, strength, every_stage, known)
            source = [slice((s.first - s.start) * scale, (s.last - s.start) * scale) for s in piece]
            target = [slice((s.first - self.guard) * scale, (s.last - self.guard) * scale) for s in piece]
            shift(images, moved)[:, source[0], source[1]].clip(0, 1, out=out[:, target[0], target[1]])

        # XLA spreads a float32 tile over the cores, but the integer network takes one core for each tile.
        workers = ThreadPoolExecutor(min(threads.cores(), _MOST_WORKERS) if self.quick else 1)
        try:
            for _ in workers.map(restore_piece, pieces):
                if progress:
                    progress(1 / len(pieces))
        finally:
            workers.shutdown(cancel_futures=True)
        return out

    def _piece(self, piece: Piece, kernels: Kernels, strength: float, every_stage: bool, known: bool) -> Images:
        def restored(picture: Float[np.ndarray, "h w c"], kernels: Kernels, known: bool) -> Images:
            run = partial(self._run, every_stage=every_stage, known=known)
            images = _finite(
                flips.averaged(run, tiles.cut(picture, *piece), kernels, self.passes, self.model.centre_grid)
            )
            images = images.mean(-1, keepdims=True) if self.shape[-1] == 1 else images
            return images if strength == 1 else strength * images + (1 - strength) * _blur(images, kernels[-1])

        images = restored(self.padded, kernels, known)
        if self.overlay is None or not (mask := tiles.cut(self.overlay[..., None], *piece)[..., 0]).any():
            return images
        scale = self.model.config.scale
        square = np.clip((scale + 1) / 2 - np.abs(grids.positions(self.model.stage_kernel_size)), 0, 1) / scale
        sharp = restored(self.original, self.constant(np.outer(square, square)), True)
        return images + overlays.share(mask, scale) * (sharp - images)

    def _run(self, y: Float[np.ndarray, "h w c"], kernels: Kernels, every_stage: bool, known: bool) -> Images:
        seen = self._observe(y[None], known)
        if self.quick and not every_stage:
            return self.quick(seen, kernels)
        return np.asarray((_every_image if every_stage else _last_image)(self.model, seen, kernels[:, None]))

    def _observe(self, crops: Float[np.ndarray, "crops h w c"], known: bool = False) -> Observation:
        y: Any = np.broadcast_to(crops, (*crops.shape[:3], 3)).astype(np.float32)
        conditions = [np.full(len(y), v, np.float32) for v in (self.noise, self.compression, known)]
        y, noise, compression, exact = jax.device_put([y, *conditions])
        survey = None if self.survey is None else jax.device_put(np.tile(self.survey, (len(y), 1)))
        return Observation(y, noise, compression, exact, len(y) > 1, survey)


def _survey(model: Model, y: Float[np.ndarray, "h w c"]) -> Float[np.ndarray, " n"] | None:
    crops = tiles.views(y, *tiles.views_shape(*y.shape[:2]))
    found = model.survey(np.broadcast_to(crops, (*crops.shape[:3], 3)).astype(np.float32))
    return None if found is None else np.asarray(found, np.float32).mean(0)


_periodic_part = jax.jit(periodic_part)


@Traced
def _kernels(model: Model, seen: Observation) -> Float[Array, "stages+1 k k"]:
    trace = unroll(model, seen)
    return jax.numpy.concatenate([trace.first_kernel[:1], trace.kernels[:, 0]])


@Traced
def _every_image(model: Model, seen: Observation, kernels: Array) -> Float[Array, "stages height width 3"]:
    return unroll(model, seen, kernels).images[:, 0]


@Traced
def _last_image(model: Model, seen: Observation, kernels: Array) -> Float[Array, "1 height width 3"]:
    return unroll(model, seen, kernels).images[-1]


def _finite(array: np.ndarray) -> np.ndarray:
    if not np.isfinite(array).all():
        raise FloatingPointError("the model produced NaN or infinity on this picture")
    return array


def shift(images: Float[np.ndarray, "*batch h w c"], offset: tuple[float, float]) -> Float[np.ndarray, "*batch h w c"]:
    """Move the content by a fraction of a pixel with a windowed sinc, which keeps the restored detail."""
    for axis, amount in zip((-3, -2), offset, strict=True):
        if abs(amount) > 1e-3:
            images = ndimage.correlate1d(images, grids.moving_weights(amount), axis, mode="nearest")
    return images


def _blur(images: Float[np.ndarray, "n h w c"], kernel: Float[np.ndarray, "k k"]) -> Float[np.ndarray, "n h w c"]:
    from scipy import fft  # Slow to import, and seldom needed.

    radius, (h, w) = len(kernel) // 2, images.shape[1:3]
    padded = np.pad(images, ((0, 0), (radius, radius), (radius, radius), (0, 0)), "edge")
    shape = [fft.next_fast_len(n, real=True) for n in padded.shape[1:3]]
    gain = fft.rfft2(kernel / kernel.sum(), shape).conj()[..., None]
    return fft.irfft2(fft.rfft2(padded, shape, (1, 2)) * gain, shape, (1, 2))[:, :h, :w]
