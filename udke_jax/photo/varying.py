"""Restoring under a grid of kernels, with any model that takes one kernel.

Each small tile is restored under the kernel at its middle. Its samples are first changed into those that this kernel
would have given, by the difference between the two blurs of the interpolated picture. A second round, on
the restored one, gains nothing.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from jaxtyping import Float
from numpy.typing import DTypeLike

from udke_jax.degradation import tone, varying
from udke_jax.kernels import ops
from udke_jax.model import tiles
from udke_jax.model.interface import Estimate, Measurement, Picture
from udke_jax.operators.varying import VaryingBlur
from udke_jax.photo import tiled
from udke_jax.photo.options import Plan
from udke_jax.resampling import bicubic, shift

Grid = Float[np.ndarray, "rows columns k k"]

_CELLS = 0.5  # The side that a tile supplies.
_WHOLE = (slice(None), slice(None))


def restore(
    plan: Plan, measured: Measurement, blur: Estimate, integers: bool, progress: tiled.Progress, dtype: DTypeLike
) -> tiled.Images:
    """As `tiled.restore`."""
    model, scale = plan.model, plan.model.config.scale
    shape = measured.y.shape[:2]
    measured = measured.mapped(lambda picture: picture[plan.context])
    h, w = measured.y.shape[:2]
    corner = np.array([side.start for side in plan.context])
    every_tile = _canvas(plan, blur.grid, shape).tiles((h, w))
    light = bicubic(tone.to_light(measured.y, blur.gamma), scale)
    residual = tone.to_light(measured.y, blur.gamma) - _degraded(light, blur.grid, scale, corner, shape)
    images = np.empty((model.config.stages if plan.every_stage else 1, *light.shape), dtype)
    for tile in every_tile:
        kernel = kernel_at(blur.grid, corner + [(span.first + span.last) / 2 for span in tile], shape)
        part = measured.mapped(partial(tiles.cut, tile=tile))
        y = tone.to_levels(tiles.cut(residual, tile) + _blurred(light, tile, kernel, scale), blur.gamma)
        part = part._replace(y=np.where(part.y < 1, y, 1).astype(np.float32))
        local = blur._replace(stages=model.at_every_stage(kernel), offset=(0, 0))
        found = tiled.restore(plan._replace(context=_WHOLE), part, local, integers, None, dtype)
        source = [slice((span.first - span.start) * scale, (span.last - span.start) * scale) for span in tile]
        images[:, *(slice(span.first * scale, span.last * scale) for span in tile)] = found[:, *source]
        if progress:
            progress(1 / len(every_tile))
    return images


def kernel_at(grid: Grid, place: np.ndarray, shape: tuple[int, ...]) -> ops.Kernel:
    """`place` is in pixels from the picture's top left corner."""
    places = place / shape[:2] * grid.shape[:2] - 0.5
    down, across = (varying.shares(places[i, None], grid.shape[i])[:, 0] for i in (0, 1))
    return np.einsum("r,c,rcuv->uv", down, across, grid)


def centred(grid: Grid) -> Grid:
    """With the mean centroid in the middle. How the kernels lie against one another is part of the blur."""
    offset = ops.centroid(grid.mean((0, 1)))
    if np.abs(offset).max() < 0.01:
        return grid
    wide = ops.resized(grid, grid.shape[-1] + 2 * (int(np.abs(offset).max()) + 3))
    moved = shift(wide[..., None], tuple(-offset))[..., 0]
    return moved / moved.sum((2, 3), keepdims=True)


def _canvas(plan: Plan, grid: Grid, shape: tuple[int, ...]) -> tiles.Canvas:
    """Tiles that supply a part of a cell each, and that fit the model's smallest canvas."""
    smallest = plan.model.tile_canvas((96, 96), grid.shape[-1], plan.options.tile, False)
    assert smallest is not None
    halo = smallest.halo
    cells = np.divide(shape, grid.shape[:2])
    room = tuple(
        min(tiles.rounded_up(max(_CELLS * cell, 32)) + 2 * halo, max(*smallest.room, 4 * halo)) for cell in cells
    )
    return tiles.Canvas(room, room, halo)


def _degraded(x: Picture, grid: Grid, scale: int, corner: np.ndarray, shape: tuple[int, ...]) -> Picture:
    """Of the part of the picture from this corner, with its edges continued. A channel at a time saves memory."""
    reach = -(-(grid.shape[-1] // 2) // scale)
    top, left = (reach - corner).tolist()
    bottom, right = (reach + corner + np.array(x.shape[:2]) // scale - shape).tolist()
    blur = VaryingBlur(np.float32(grid), scale, margins=((top, bottom), (left, right)))
    planes = (np.pad(plane, reach * scale, "edge")[..., None] for plane in np.moveaxis(x, -1, 0))
    return np.dstack([np.asarray(blur(plane))[reach : -reach or None, reach : -reach or None] for plane in planes])


def _blurred(x: Picture, tile: tiles.Tile, kernel: ops.Kernel, scale: int) -> Picture:
    """One tile of what this kernel makes of x."""
    margin = -(-(len(kernel) // 2) // scale)
    before = [min(span.start, margin) for span in tile]
    rows, columns = (
        slice(scale * (span.start - n), scale * (span.start + span.size + margin))
        for span, n in zip(tile, before, strict=True)
    )
    y = ops.blurred(x[rows, columns], kernel)[::scale, ::scale]
    return y[before[0] :, before[1] :][: tile[0].size, : tile[1].size]
