"""Restoring a picture of any size tile by tile, under the blur that was found for all of it."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from jaxtyping import Float, Real
from numpy.typing import DTypeLike

from udke_jax.estimators import overlays
from udke_jax.imagefiles.picture import from_float
from udke_jax.kernels.ops import blurred, normalise, trimmed
from udke_jax.model import tiles
from udke_jax.model.interface import Estimate, Measurement, Picture
from udke_jax.model.programs import finite
from udke_jax.photo.options import Plan
from udke_jax.resampling import shift
from udke_jax.resources import release_memory

Kernels = Float[np.ndarray, "stages k k"]
Images = Real[np.ndarray, "stages height width c"]
Progress = Callable[[float], object] | None

_DIRECTIONS = ((1, 1), (-1, -1), (1, -1), (-1, 1))


def prepare(plan: Plan, measured: Measurement, integers: bool) -> None:
    """Compile what `restore` is likely to run. Another thread can do this while the blur is estimated."""
    model, shape = plan.model, measured.y[plan.context].shape
    canvas = model.tile_canvas(shape, None, plan.options.tile, plan.periodic)
    if canvas is None:
        return
    restorer = model.tile_restorer(canvas.sides, integers)
    observation = measured.on_canvases([measured.y[:1, :1]] * restorer.batch, canvas.sides)
    kernels = model.at_every_stage(np.zeros((model.stage_kernel_size, model.stage_kernel_size)))
    restorer.prepare(observation, kernels, plan.every_stage)


def restore(
    plan: Plan, measured: Measurement, blur: Estimate, integers: bool, progress: Progress, dtype: DTypeLike
) -> Images:
    """The plan's context at the model's scale, after the last stage or after each.

    Floats lie in [0, 1], and integers fill their type. With `integers`, Net_X may run in 8 bits.
    """
    model, options, scale = plan.model, plan.options, plan.model.config.scale
    measured = measured.mapped(lambda picture: picture[plan.context])
    h, w, channels = shape = measured.y.shape
    canvas = model.tile_canvas(shape, len(trimmed(blur.stages[-1], negligible=1e-3)), options.tile, plan.periodic)
    assert canvas is not None
    measured = measured.mapped(partial(tiles.with_border, border=canvas.border))
    every_tile = canvas.tiles(shape)
    restorer = model.tile_restorer(canvas.sides, integers)
    offset = tuple(np.add(blur.offset, plan.shift - model.offset))
    out = np.empty((model.config.stages if plan.every_stage else 1, h * scale, w * scale, channels), dtype)
    if max(h, w) > 2 * tiles.TILE:
        release_memory()

    def run(parts: list[Picture], kernels: Kernels, blur: Estimate) -> list[Images]:
        upright = all(np.less_equal(y.shape[:2], canvas.sides).all() for y in parts)
        sides = canvas.sides if upright else canvas.sides[::-1]
        batch = parts + parts[:1] * (restorer.batch - len(parts))
        found = restorer(measured.on_canvases(batch, sides, blur), kernels, plan.every_stage)
        return [images[:, : len(y) * scale, : y.shape[1] * scale] for y, images in zip(parts, found, strict=False)]

    def restored(picture: Picture, batch: list[tiles.Tile], blur: Estimate) -> list[Images]:
        parts = [tiles.cut(picture, tile) for tile in batch]
        found = average_flips(partial(run, blur=blur), parts, blur.stages, options.passes or 1, model.centre_grid)
        return [finite(images.mean(-1, keepdims=True) if channels == 1 else images) for images in found]

    def with_overlays(batch: list[tiles.Tile]) -> list[Images]:
        plain = restored(measured.y, batch, blur)
        masks = [] if measured.overlay is None else [tiles.cut(measured.overlay, tile)[..., 0] for tile in batch]
        if not any(mask.any() for mask in masks):
            return plain
        if scale == 1:
            sharp = [tiles.cut(measured.original, tile) for tile in batch]
        else:
            box = _box(model.stage_kernel_size, scale)
            sharp = restored(measured.original, batch, Estimate(box, model.at_every_stage(box), known=1))
        return [a + overlays.share(mask, scale) * (b - a) for a, b, mask in zip(plain, sharp, masks, strict=True)]

    def fill(batch: list[tiles.Tile]) -> int:
        for tile, images in zip(batch, with_overlays(batch), strict=True):
            if options.strength != 1:
                soft = blurred(images, normalise(blur.stages[-1]))
                images = options.strength * images + (1 - options.strength) * soft
            source = [slice((s.first - s.start) * scale, (s.last - s.start) * scale) for s in tile]
            target = [slice((s.first - canvas.border) * scale, (s.last - canvas.border) * scale) for s in tile]
            kept = shift(images, offset)[:, source[0], source[1]]
            out[:, target[0], target[1]] = from_float(kept.clip(0, 1), dtype)
        return len(batch)

    workers = ThreadPoolExecutor(restorer.workers)
    try:
        batches = (every_tile[first : first + restorer.batch] for first in range(0, len(every_tile), restorer.batch))
        for count in workers.map(fill, batches):
            if progress:
                progress(count / len(every_tile))
    finally:
        workers.shutdown(cancel_futures=True)
    return out


def average_flips(
    restore: Callable[[list[Picture], Kernels], list[Images]],
    pictures: list[Picture],
    kernels: Kernels,
    passes: int,
    centred: bool = False,
) -> list[Images]:
    """The self-ensemble: each picture's mean restoration under the first `passes` of the eight flips and turns."""
    if passes == 1:
        return restore(pictures, kernels)
    totals = [np.array(images) for images in restore(pictures, kernels)]
    counts = [np.ones((*total.shape[1:3], 1), np.float32) for total in totals]
    # On the corner grid an LR pixel lies on the first of its HR pixels, so a flipped result starts and ends too soon.
    early = 0 if centred else totals[0].shape[1] // len(pictures[0]) - 1
    for index in range(1, passes):
        down, across = _DIRECTIONS[index % 4]
        axis = index // 4
        turned = [y[::down, ::across].swapaxes(0, axis) for y in pictures]
        restored = restore(turned, kernels[:, ::down, ::across].swapaxes(1, 1 + axis))
        for images, total, count in zip(restored, totals, counts, strict=True):
            back = images.swapaxes(1, 1 + axis)[:, ::down, ::across][:, early * (down < 0) :, early * (across < 0) :]
            height, width = back.shape[1:3]
            total[:, :height, :width] += back
            count[:height, :width] += 1
    return [total / count for total, count in zip(totals, counts, strict=True)]


def _box(size: int, scale: int) -> Float[np.ndarray, "size size"]:
    """The blur of a picture that was only averaged over each LR pixel."""
    line = np.clip((scale + 1) / 2 - np.abs(np.arange(size) - size // 2), 0, 1) / scale
    return np.outer(line, line)
