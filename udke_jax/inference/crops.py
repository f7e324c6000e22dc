"""Choosing the crops of a picture from which a model estimates its kernel. They come in a few fixed shapes."""

from __future__ import annotations

import math
from itertools import product
from typing import TYPE_CHECKING

import jax
import numpy as np

from udke_jax.degradation.periodic import periodic_part
from udke_jax.inference import tiles

if TYPE_CHECKING:
    from jaxtyping import Float

    Picture = Float[np.ndarray, "h w c"]
    Crops = Float[np.ndarray, "count rows columns c"]

_SIDES = (12, 24, 48, 64)
_LARGE = 512  # A picture with more than this squared gets larger crops.
_periodic_part = jax.jit(periodic_part)


def pooled(y: Picture, border: int = 0) -> Crops:
    """Crops that cover the picture, or its most detailed ones, for a model that sums its evidence over them."""
    return most_detailed(y, *pooled_shape(*y.shape[:2]))


def periodic(y: Picture, border: int) -> Crops:
    """One crop without the jump where its edges meet, which would pass for a sharp edge. Mirroring flips the blur."""
    if min(y.shape[:2]) > tiles.TILE:
        return np.asarray(_periodic_part(most_detailed(y, 1, tiles.TILE)))
    sides = [min(n // 16 * 16 or n, tiles.TILE) for n in y.shape[:2]]
    middle = y[tuple(slice((n - m) // 2, (n + m) // 2) for n, m in zip(y.shape, sides, strict=False))]
    return np.asarray(_periodic_part(middle[None]))


def mirrored(y: Picture, border: int) -> Crops:
    """One tile, with a mirrored border if the picture is small."""
    if min(y.shape[:2]) > tiles.TILE:
        return most_detailed(y, 1, tiles.TILE)
    y = tiles.with_border(y, border)
    first = [tiles.spans(n, tiles.TILE)[0] for n in y.shape[:2]]
    return tiles.padded(tiles.cut(y, *first), [span.size for span in first])[None]


BY_NAME = {"pooled": pooled, "periodic": periodic, "mirrored": mirrored}


def pooled_shape(height: int, width: int) -> tuple[int, int]:
    """The number of pooled crops, and their side."""
    side = max((side for side in _SIDES if side <= min(height, width)), default=_SIDES[0])
    if side < _SIDES[-1]:
        return 4 if max(height, width) < 4 * side else 16, side
    return 16, 96 if height * width > _LARGE**2 and min(height, width) >= 96 else side


def most_detailed(y: Picture, count: int, side: int) -> Crops:
    y = np.pad(y, [*((0, max(side - n, 0)) for n in y.shape[:2]), (0, 0)], "edge") if min(y.shape[:2]) < side else y
    grid = np.array([math.ceil(n / side) for n in y.shape[:2]])
    while grid.prod() < count:
        grid[np.argmax(np.array(y.shape[:2]) / grid)] += 1
    corners = (np.linspace(0, n - side, m).round().astype(int) for n, m in zip(y.shape, grid, strict=False))
    crops = [y[top : top + side, left : left + side] for top, left in product(*corners)]
    return np.stack(sorted(crops, key=_detail, reverse=True)[:count])


def detail_beyond_noise(y: Picture, noise: float) -> float:
    """In grey levels: how much the slopes of the best crops vary beyond the noise, along their weakest direction."""
    crops = 255 * pooled(y).mean(-1)
    count, side = len(crops), crops.shape[1] // 2
    coarse = crops.reshape(count, side, 2, side, 2).mean((2, 4))  # Averaging weakens the noise, and spares the edges.
    down, across = np.diff(coarse, axis=1), np.diff(coarse, axis=2)
    slopes = np.stack([down[..., 1:] + down[..., :-1], across[:, 1:] + across[:, :-1]]).reshape(2, -1) / 2
    return float(np.sqrt(max(np.linalg.eigvalsh(np.cov(slopes))[0] - noise**2 / 4, 0)))


def _detail(crop: Picture) -> float:
    coarse = crop[::2, ::2, crop.shape[-1] // 2]
    return float(np.square(np.diff(coarse, axis=0)).sum() + np.square(np.diff(coarse, axis=1)).sum())
