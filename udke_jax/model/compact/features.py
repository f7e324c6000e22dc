"""What the compact model measures in the LR picture. Nothing here is learned.

Where the batch is crops of one picture (`observation.pooled`), every measurement is summed over all of them.
"""

from __future__ import annotations

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from udke_jax.model.layers import local_mean, safe_sqrt
from udke_jax.model.unroll import Image, Observation
from udke_jax.solvers import correlation

Plane = Float[Array, "batch h w 1"]

REACH = 4  # The largest lag of the edge statistics, in LR pixels.
PAIRS = 12  # Of planes that are correlated.
STATISTICS = PAIRS * (2 * REACH + 1) ** 2
CONDITIONS = 4
GREY = np.array([0.3, 0.45, 0.25], np.float32)
MOMENTS = 51  # Of each cell.
_CELL = 8  # Its side, in LR pixels.
SIDE = 16  # Of the blocks whose spectra are taken.
STRIDE = 7  # Not 8, so that it does not matter where JPEG's grid lies.
BANDS = np.array([0.5, 2.5, 4.5, 6.5, 8.5, 11, 13.5, 16.5, 23]) / (2 * SIDE)  # Their limits, in cycles a pixel.
SPECTRA = 2 * 3 * (len(BANDS) - 1)
_PLANES = np.array([[0.3, 0.59, 0.11], [-0.17, -0.33, 0.5], [0.5, -0.42, -0.08]], np.float32)


def noise_features(observation: Observation) -> Float[Array, "batch 2"]:
    return jnp.stack([jnp.log1p(observation.noise) - 1, 2 * safe_sqrt(observation.compression)], -1)


def conditions(observation: Observation) -> Float[Array, "batch 4"]:
    """The noise and compression, the picture's contrast, and the noise against that contrast."""
    level = contrast(observation)[:, 0, 0, 0]
    relative = jnp.stack([jnp.log(level / 0.04), 5 * observation.noise / 255 / level], -1)
    return jnp.concatenate([noise_features(observation), jnp.clip(relative, -4, 8)], -1)


def edge_statistics(observation: Observation, weights: Plane | float = 1) -> Float[Array, "batch statistics"]:
    """Correlations between y's gradients and copies of them weighted toward all, strong and faint edges.

    The plain ones give the power spectrum. The weighted ones add the phase, and the profile of edges.
    """
    slopes = gradients(grey(observation.y) / contrast(observation)) * window(observation, 3) * weights
    strength = energy(slopes)
    strength /= _mean(strength, observation) + 1e-6
    copies = [slopes, slopes * strength / (1 + strength / 30), slopes / jnp.sqrt(strength + 0.2)]
    planes = jnp.moveaxis(jnp.concatenate(copies, -1), -1, 1)[:, :, None]
    table = jax.vmap(lambda p: correlation.by_fft([p], REACH))(planes)
    table = _pool(table[:, :, :2], observation)
    table = table.reshape(-1, 3, 2, 2, *table.shape[-2:])
    unshifted = table[..., REACH, REACH]
    table /= (unshifted[..., 0, 0] + unshifted[..., 1, 1] + 1e-6)[..., None, None, None, None]
    # Differences between weightings and between neighbouring lags are small but say most about the kernel.
    table = jnp.concatenate([table[:, :1], 3 * (table[:, 1:] - table[:, :1])], 1)
    padded = jnp.pad(table, [(0, 0)] * 4 + [(1, 1)] * 2, "edge")
    around = padded[..., 2:, 1:-1] + padded[..., :-2, 1:-1] + padded[..., 1:-1, 2:] + padded[..., 1:-1, :-2]
    return 20 * (table - 0.22 * around).reshape(len(table), -1)


def local_moments(y: Float[Any, "batch h w 3"]) -> Float[Any, "batch cells moments"]:
    """For each cell: the energy and kurtosis of derivatives at two scales along four directions, and its exposure."""
    xp = y.__array_namespace__()
    y = _at_least(y, _CELL + 4)
    rows, columns = ((n - 4) // _CELL for n in y.shape[1:3])
    plane = 255 * grey(y)[..., 0]

    def at(down: int, across: int, of: Any = plane) -> Any:
        return of[:, 2 + down :, 2 + across :][:, : rows * _CELL, : columns * _CELL]

    def by_cell(planes: Any) -> Any:
        down, across = (np.eye(n, dtype=np.float32).repeat(_CELL, 0) / _CELL for n in (rows, columns))
        return (down.T @ (planes @ across)).reshape(*planes.shape[:2], -1).swapaxes(1, 2)

    derivatives = []
    for i, j in ((1, 0), (0, 1), (1, 1), (1, -1)):
        odd, wide_odd = (at(n * i, n * j) - at(-n * i, -n * j) for n in (1, 2))
        even, wide_even = (at(n * i, n * j) + at(-n * i, -n * j) - 2 * at(0, 0) for n in (1, 2))
        derivatives += [
            wide_odd / 4,
            odd / 2,
            wide_even / 4,
            even / 2,
            (wide_odd - 2 * odd) / 3,
            wide_even / 8 - even / 2,
        ]
    squares = xp.stack(derivatives, 1) ** 2
    second = xp.log(by_cell(squares) + 0.03)
    fourth = xp.log(by_cell(squares**2) + 0.003) / 2
    level = second.mean(-1, keepdims=True)
    brightness = by_cell(at(0, 0)[:, None])
    saturation = by_cell(at(0, 0, clipped(y)[..., 0])[:, None])
    exposure = [level / 2 - 0.5, brightness / 64 - 2, 4 * safe_sqrt(saturation)]
    return xp.concatenate([second - level, 2 * (fourth - second - 0.6), *exposure], -1)


def _at_least(y: Float[Any, "batch h w 3"], side: int) -> Float[Any, "batch rows columns 3"]:
    lacking = [(0, max(side - n, 0)) for n in y.shape[1:3]]
    return y.__array_namespace__().pad(y, [(0, 0), *lacking, (0, 0)], "symmetric")


def clipped(y: Float[Any, "batch h w 3"]) -> Float[Any, "batch h w 1"]:
    """1 where a channel is at white, and else 0."""
    return ((y[..., :1] > 0.99) | (y[..., 1:2] > 0.99) | (y[..., 2:] > 0.99)).astype(y.dtype)


def bounds_from_clipping(y: Image) -> tuple[Image, Image]:
    """The least and the most that the sharp image may be within each LR pixel. Far from clipping they are infinite.

    Only a pure white or black background blurs into the same. A small light's edge is sharper than the blur, so
    undoing the blur would draw a ring around it that is darker than anything nearby.
    """
    background = local_mean((y == 1).astype(y.dtype) - (y == 0))
    highlights = clipped(y)
    near_highlight = (local_mean(highlights, 3) > 0) & (local_mean(highlights, 6) < 0.3)
    darkest = jnp.pad(y, ((0, 0), (3, 3), (3, 3), (0, 0)), "edge")
    for axis in (1, 2):
        shifted = [lax.slice_in_dim(darkest, i, i + y.shape[axis], axis=axis) for i in range(7)]
        darkest = reduce(jnp.minimum, shifted)
    low = jnp.where(background > 0.95, 1, jnp.where(near_highlight, darkest, -jnp.inf))
    return low, jnp.where(background < -0.95, 0, jnp.inf)


def away_from_highlights(observation: Observation) -> Plane:
    """Low around clipped highlights, whose edges are sharper than the blur. Where much is white, that is paper."""
    highlights = clipped(observation.y)
    near = (30 * local_mean(local_mean(highlights, 2))).clip(0, 1)
    return 1 - 0.95 * near * (1.5 - 5 * _mean(highlights, observation)).clip(0, 1)


def kernel_moments(kernel: Float[Array, "batch k k"], scale: int) -> Float[Array, "batch 4"]:
    """Second moments and energy in LR units, which mean the same for a kernel of any support."""
    u, v = (np.indices(kernel.shape[1:], np.float32) - kernel.shape[1] // 2) / scale
    uu, vv, uv = ((kernel * moment).sum((1, 2)) for moment in (u * u, v * v, u * v))
    power = (kernel**2).sum((1, 2)) * scale**2
    return jnp.stack([2 * (uu + vv) - 2, 3 * (uu - vv), 6 * uv, 1.5 * jnp.log(power / 0.2)], -1).clip(-6, 6)


def grey(image: Image) -> Plane:
    return GREY[0] * image[..., :1] + GREY[1] * image[..., 1:2] + GREY[2] * image[..., 2:]


def gradients(plane: Plane) -> Float[Array, "batch h w 2"]:
    down = jnp.pad(jnp.diff(plane, axis=1), ((0, 0), (0, 1), (0, 0), (0, 0)))
    across = jnp.pad(jnp.diff(plane, axis=2), ((0, 0), (0, 0), (0, 1), (0, 0)))
    return jnp.concatenate([down, across], -1)


def energy(slopes: Float[Array, "batch h w 2"]) -> Plane:
    return slopes[..., :1] ** 2 + slopes[..., 1:] ** 2


def contrast(observation: Observation) -> Float[Array, "batch 1 1 1"]:
    return jnp.sqrt(_mean(energy(gradients(grey(observation.y))), observation) / 2 + 1e-6)


def _pool(values: Float[Array, "batch *rest"], observation: Observation) -> Float[Array, "batch *rest"]:
    return jnp.broadcast_to(values.mean(0), values.shape) if observation.pooled else values


def _mean(plane: Plane, observation: Observation) -> Float[Array, "batch 1 1 1"]:
    return _pool(plane.reshape(len(plane), -1).mean(1), observation)[:, None, None, None]


def fade(length: int, margin: int, width: float) -> Float[np.ndarray, " total"]:
    """1 over `length` samples, then falling smoothly to 0 within `width` samples on either side."""
    position = np.arange(-margin, length + margin)
    distance = np.maximum(np.maximum(-position, position - length + 1), 0)
    return (np.cos(np.minimum(distance / width, 1) * np.pi / 2) ** 2).astype(np.float32)


def window(observation: Observation, width: int) -> Float[np.ndarray, "h w 1"]:
    """Zero on the outermost pixels, so that nothing wraps into a circular correlation."""
    rows, columns = (
        fade(n - 2 * width, width, width - 1) if n > 2 * width else np.zeros(n, np.float32)
        for n in observation.y.shape[1:3]
    )
    return rows[:, None, None] * columns[:, None]


def _analysis(length: int) -> Float[np.ndarray, "length coefficients"]:
    """The windowed DCT of each block along one axis, blind to the block's mean."""
    t = (np.arange(SIDE) + 0.5) / SIDE
    window = np.sin(np.pi * t) ** 2
    waves = np.cos(np.pi * np.outer(t, np.arange(SIDE))) * window[:, None]
    waves[:, 1:] -= np.outer(window, waves[:, 1:].sum(0)) / window.sum()
    waves /= np.linalg.norm(waves, axis=0)
    blocks = [np.pad(waves, ((top, length - SIDE - top), (0, 0))) for top in range(0, length - SIDE + 1, STRIDE)]
    return np.hstack(blocks).astype(np.float32)


def block_spectra(y: Float[Any, "batch h w 3"]) -> Float[Any, "batch features"]:
    """The spectra of the flat, usual and strong blocks, in NumPy or in JAX as y is.

    Grain shows in the flat ones, sharpening and aliasing in the strong ones, and compression in the colour.
    """
    xp = y.__array_namespace__()
    y = _at_least(y, SIDE)
    exact = {} if xp is np else {"precision": "highest"}  # The bands lie 60 dB apart.
    planes = xp.moveaxis(xp.matmul(255 * y, _PLANES.T, **exact), -1, 1)
    down, across = (_analysis(n) for n in y.shape[1:3])
    power = xp.matmul(down.T, xp.matmul(planes, across, **exact), **exact) ** 2
    power = xp.stack([power[:, 0], power[:, 1] + power[:, 2]], 1)
    power = power.reshape(len(y), 2, -1, SIDE, across.shape[1] // SIDE, SIDE).swapaxes(3, 4)
    radius = np.hypot(*np.indices((SIDE, SIDE))).reshape(-1, 1) / (2 * SIDE)
    bands = ((BANDS[:-1] < radius) & (radius <= BANDS[1:])).astype(np.float32)
    by_band = power.reshape(len(y), 2, -1, SIDE**2) @ (bands / bands.sum(0))
    levels = xp.log(by_band + 0.05)

    detail = levels[:, 0, :, 1:4].mean(-1)
    rank = (detail - detail.mean(1, keepdims=True)) / (safe_sqrt(detail.var(1, keepdims=True)) + 0.3)
    flat = 1 / (1 + xp.exp(4 * rank + 4))
    strong = 1 / (1 + xp.exp(4 - 4 * rank))
    weights = xp.stack([flat, xp.ones_like(rank), strong], 1)
    means = (weights / weights.sum(-1, keepdims=True))[:, None] @ levels
    # The finest band's level, and the slope from each band to the next, which ignores the contrast.
    slopes = means[..., :-1] - means[..., 1:]
    return xp.concatenate([2 * slopes - 1.5, means[..., -1:] / 1.5 + 1], -1).reshape(len(y), -1)
