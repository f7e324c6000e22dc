"""A picture's most detailed crops, in a few fixed shapes, and what they say about its sharpness."""

from __future__ import annotations

import math
from itertools import product

import numpy as np
from jaxtyping import Float
from scipy import ndimage

Picture = Float[np.ndarray, "h w c"]
Crops = Float[np.ndarray, "count rows columns c"]

_SIDES = (12, 24, 48, 64)
_LARGE = 512  # A picture with more than this squared gets larger crops.


def pooled(y: Picture) -> Crops:
    """Crops that cover the picture, or its most detailed ones, for a model that sums its evidence over them."""
    return most_detailed(y, *pooled_shape(*y.shape[:2]))


def pooled_shape(height: int, width: int) -> tuple[int, int]:
    """The number of pooled crops, and their side."""
    side = max((side for side in _SIDES if side <= min(height, width)), default=_SIDES[0])
    if side < _SIDES[-1]:
        return 4 if max(height, width) < 4 * side else 16, side
    return 16, 96 if height * width > _LARGE**2 and min(height, width) >= 96 else side


def most_detailed(y: Picture, count: int, side: int) -> Crops:
    if min(y.shape[:2]) < side:
        lacking = [(0, max(side - n, 0)) for n in y.shape[:2]]
        y = np.pad(y, [*lacking, (0, 0)], "edge")
    grid = np.array([math.ceil(n / side) for n in y.shape[:2]])
    while grid.prod() < count:
        grid[np.argmax(np.array(y.shape[:2]) / grid)] += 1
    corners = (np.linspace(0, n - side, m).round().astype(int) for n, m in zip(y.shape, grid, strict=False))
    crops = [y[top : top + side, left : left + side] for top, left in product(*corners)]
    return np.stack(sorted(crops, key=_detail, reverse=True)[:count])


def detail_beyond_noise(y: Picture, noise: float) -> float:
    """In grey levels: how much the slopes of the best crops vary beyond the noise, along their weakest direction."""
    crops = 255 * pooled(y).mean(-1)
    count = len(crops)
    side = crops.shape[1] // 2
    coarse = crops.reshape(count, side, 2, side, 2).mean((2, 4))  # Averaging weakens the noise, and spares the edges.
    down = np.diff(coarse, axis=1)
    across = np.diff(coarse, axis=2)
    down = (down[..., 1:] + down[..., :-1]) / 2
    across = (across[:, 1:] + across[:, :-1]) / 2
    covariance = np.cov(down.ravel(), across.ravel())
    weakest = np.linalg.eigvalsh(covariance)[0]
    return float(np.sqrt(max(weakest - noise**2 / 4, 0)))


def richest_place(y: Picture) -> Float[np.ndarray, " 2"]:
    """Where there are strong slopes in every direction. One straight edge says nothing of the blur along it."""
    step = max(min(y.shape[:2]) // 256, 1)
    grey = ndimage.uniform_filter(y[::step, ::step].mean(-1), 3)
    down, across = (np.diff(grey, axis=axis, append=grey.take([-1], axis)) for axis in (0, 1))
    unclipped = ndimage.maximum_filter(grey, 5) < 0.97
    window = max(400 // step, 1)
    structure_tensor = down**2, down * across, across**2
    a, b, c = (ndimage.uniform_filter(unclipped * entry, window, mode="constant") for entry in structure_tensor)
    weakest = a + c - np.hypot(a - c, 2 * b)
    return step * np.array(np.unravel_index(weakest.argmax(), weakest.shape), float)


def _detail(crop: Picture) -> float:
    coarse = crop[::2, ::2, crop.shape[-1] // 2]
    return float(np.square(np.diff(coarse, axis=0)).sum() + np.square(np.diff(coarse, axis=1)).sum())


_SHORT, _LONG = 2, 16  # Pixels.
_STEEP = 0.4  # Most shake of over 10 pixels falls below this, and 2% of sharp photos do.
_FAINT = 0.1  # With less contrast, there is no edge to judge by.


def is_wide(y: Float[np.ndarray, "h w c"]) -> bool:
    """Whether even the steepest edges climb only a small part of the picture's contrast in a short step."""
    if min(y.shape[:2]) < 4 * _LONG:
        return False
    grey = ndimage.gaussian_filter(pooled(y).mean(-1), 0.6, axes=(1, 2))
    shares = []
    for direction in np.array([(0, 1), (1, 0), (1, 1), (1, -1)]):
        length = np.hypot(*direction)
        short, long = (_largest_rise(grey, steps * direction) for steps in (_SHORT, round(_LONG / length)))
        if long > _FAINT:
            shares.append(short / long / length**0.7)
    return len(shares) == 4 and bool(np.mean(shares) < _STEEP)


def _largest_rise(grey: Float[np.ndarray, "count rows columns"], step: np.ndarray) -> float:
    return float(np.quantile(np.abs(grey - np.roll(grey, step, (1, 2)))[:, _LONG:-_LONG, _LONG:-_LONG], 0.999))
