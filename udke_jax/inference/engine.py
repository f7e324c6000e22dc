"""Running a model over one picture of any size: one kernel estimate for all of it, then tile by tile."""

from __future__ import annotations

from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from scipy import ndimage

from udke_jax.degradation.periodic import periodic_part
from udke_jax.inference import flips, tiles
from udke_jax.inference.compression import estimate_compression
from udke_jax.model.interface import Model
from udke_jax.model.unroll import Observation, unroll

if TYPE_CHECKING:
    from collections.abc import Callable, Hashable

    from jaxtyping import Array, Float

    Kernels = Float[np.ndarray, "stages k k"]

GUARD = 8  # LR pixels of mirrored picture that keep a wrapping model's seam out of sight.


class Restorer:
    """One model and one LR picture.

    Args:
        model: Any set of parts.
        y: The picture, grey or RGB.
        noise: In 8-bit grey levels.
        tile: The largest side to process at once.
        periodic: The picture was blurred with wrapping borders, so a model that assumes so runs on it whole.
        passes: How many flips to average. By default, as many of the model's `default_passes` as are quick.
    """

    def __init__(
        self,
        model: Model,
        y: Float[np.ndarray, "h w c"],
        noise: float,
        tile: int = tiles.TILE,
        periodic: bool = False,
        passes: int | None = None,
    ) -> None:
        self.model, self.shape, self.noise = model, y.shape, noise
        self.compression = estimate_compression(y)
        self.whole = periodic and model.wraps
        self.guard = GUARD if model.wraps and not periodic else 0
        self.y, self.passes = y, passes or min(model.default_passes, flips.affordable(*y.shape[:2]))
        self.padded = np.pad(y, [(self.guard,) * 2] * 2 + [(0, 0)], "symmetric") if self.guard else y
        self.spans = [[tiles.Span(0, n, 0, n)] if self.whole else self._spans(n, tile) for n in y.shape[:2]]

    def _spans(self, length: int, tile: int) -> list[tiles.Span]:
        guard = self.guard
        return [
            span._replace(first=max(span.first, guard), last=min(span.last, guard + length))
            for span in tiles.spans(length + 2 * guard, tile)
        ]

    @property
    def shapes(self) -> Hashable:
        """Pictures for which this is equal share their compiled code."""
        return tiles.views_shape(*self.shape[:2]), self.spans[0][0].size, self.spans[1][0].size

    def prepare(self) -> None:
        """Compile what `restore` runs by default. Another thread can do this while `estimate` runs."""
        tile = np.zeros((1, self.spans[0][0].size, self.spans[1][0].size, 3), np.float32)
        kernels = self.constant(np.zeros((self.model.config.kernel_size,) * 2))
        _images.lower(self.model, self._observe(tile), kernels[:, None], False).compile()

    def estimate(self) -> Float[np.ndarray, "stages+1 k k"]:
        """K0, then each stage's kernel."""
        if self.model.pools_crops:
            seen = self._observe(tiles.views(self.y, *tiles.views_shape(*self.shape[:2])))
        elif self.whole:
            seen = self._observe(self.y[None])
        elif self.model.seamless_estimate:  # Mirroring would flip the blur, and a jump would pass for a sharp edge.
            seen = self._observe(np.asarray(_periodic_part(self._crop()))[None])
        else:  # These models read the kernel from the running image, so they need one piece of the picture.
            large = min(self.shape[:2]) > tiles.TILE
            piece = tiles.views(self.y, 1, tiles.TILE)[0] if large else self.padded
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
        pieces = list(product(*self.spans))

        def run(y: Float[np.ndarray, "h w c"], kernels: Kernels) -> Float[np.ndarray, "stages height width 3"]:
            return np.asarray(_images(self.model, self._observe(y[None], known), kernels[:, None], every_stage))

        for piece in pieces:
            images = _finite(flips.averaged(run, tiles.cut(self.padded, *piece), kernels, self.passes))
            images = images.mean(-1, keepdims=True) if channels == 1 else images
            if strength != 1:
                images = strength * images + (1 - strength) * _blur(images, kernels[-1])
            source = [slice((s.first - s.start) * scale, (s.last - s.start) * scale) for s in piece]
            target = [slice((s.first - self.guard) * scale, (s.last - self.guard) * scale) for s in piece]
            out[:, target[0], target[1]] = shift(images, offset)[:, source[0], source[1]].clip(0, 1)
            if progress:
                progress(1 / len(pieces))
        return out

    def _observe(self, crops: Float[np.ndarray, "crops h w c"], known: bool = False) -> Observation:
        y: Any = np.broadcast_to(crops, (*crops.shape[:3], 3)).astype(np.float32)
        conditions = [np.full(len(y), v, np.float32) for v in (self.noise, self.compression, known)]
        y, noise, compression, exact = jax.device_put([y, *conditions])
        return Observation(y, noise, compression, exact, pooled=len(y) > 1)


_periodic_part = jax.jit(periodic_part)


@jax.jit
def _kernels(model: Model, seen: Observation) -> Float[Array, "stages+1 k k"]:
    trace = unroll(model, seen)
    return jax.numpy.concatenate([trace.first_kernel[:1], trace.kernels[:, 0]])


@partial(jax.jit, static_argnums=3)
def _images(
    model: Model, seen: Observation, kernels: Float[Array, "stages 1 k k"], every_stage: bool
) -> Float[Array, "stages height width 3"]:
    return unroll(model, seen, kernels).images[0 if every_stage else -1 :, 0]


def _finite(array: np.ndarray) -> np.ndarray:
    if not np.isfinite(array).all():
        raise FloatingPointError("the model produced NaN or infinity on this picture")
    return array


def shift(images: Float[np.ndarray, "*batch h w c"], offset: tuple[float, float]) -> Float[np.ndarray, "*batch h w c"]:
    """Move the content by a fraction of a pixel with a windowed sinc, which keeps the restored detail."""
    for axis, amount in zip((-3, -2), offset, strict=True):
        if abs(amount) > 1e-3:
            reach = 6 + int(abs(amount))
            t = np.arange(-reach, reach + 1) + amount
            weights = np.sinc(t) * np.sinc(t / 6) * (np.abs(t) < 6)
            images = ndimage.correlate1d(images, weights / weights.sum(), axis, mode="nearest")
    return images


def _blur(images: Float[np.ndarray, "n h w c"], kernel: Float[np.ndarray, "k k"]) -> Float[np.ndarray, "n h w c"]:
    from scipy import fft  # Slow to import, and seldom needed.

    radius, (h, w) = len(kernel) // 2, images.shape[1:3]
    padded = np.pad(images, ((0, 0), (radius, radius), (radius, radius), (0, 0)), "edge")
    shape = [fft.next_fast_len(n, real=True) for n in padded.shape[1:3]]
    gain = fft.rfft2(kernel / kernel.sum(), shape).conj()[..., None]
    return fft.irfft2(fft.rfft2(padded, shape, (1, 2)) * gain, shape, (1, 2))[:, :h, :w]
