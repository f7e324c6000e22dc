"""Solve_X for photos, which do not wrap: the running image is a canvas with a margin that y does not cover."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from udke_jax.degradation.blur import degrade
from udke_jax.solvers.image import correction

if TYPE_CHECKING:
    from jaxtyping import Array, Float

MARGIN = 4  # LR pixels.


def _after(length: int) -> int:
    """The far margin: at least MARGIN, and enough to make the canvas a quick size for the FFT."""
    total = length + 2 * MARGIN
    while 30**20 % total:
        total += 1
    return total - length - MARGIN


def extend(y: Float[Array, "batch h w c"]) -> Float[Array, "batch canvas_h canvas_w c"]:
    return jnp.pad(y, ((0, 0), (MARGIN, _after(y.shape[1])), (MARGIN, _after(y.shape[2])), (0, 0)), "edge")


def inside(
    canvas: Float[Array, "batch a b c"], y: Float[Array, "batch h w c"], scale: int
) -> Float[Array, "batch height width c"]:
    start = MARGIN * scale
    return canvas[:, start : start + scale * y.shape[1], start : start + scale * y.shape[2]]


def add_inside(
    canvas: Float[Array, "batch a b c"], update: Float[Array, "batch height width c"], scale: int
) -> Float[Array, "batch a b c"]:
    start = MARGIN * scale
    margins = [(start, canvas.shape[axis] - update.shape[axis] - start) for axis in (1, 2)]
    return canvas + jnp.pad(update, [(0, 0), *margins, (0, 0)])


def fade(length: int, before: int, after: int, width: float) -> Float[np.ndarray, " total"]:
    """1 over `length` samples, then falling smoothly to 0 within `width` samples on either side."""
    position = np.arange(-before, length + after)
    distance = np.maximum(np.maximum(-position, position - length + 1), 0)
    return (np.cos(np.minimum(distance / width, 1) * np.pi / 2) ** 2).astype(np.float32)


def solve_x(
    y: Float[Array, "batch h w c"],
    canvas: Float[Array, "batch a b c"],
    kernel: Float[Array, "batch k k"],
    alpha: Float[Array, " batch"],
    scale: int,
) -> Float[Array, "batch a b c"]:
    """The exact solve, with the unobserved pixels fading from y's edge into the current prediction."""
    rows, columns = (fade(n, MARGIN, _after(n), MARGIN - 0.5) for n in y.shape[1:3])
    residual = (extend(y) - degrade(canvas, kernel, scale)) * rows[:, None, None] * columns[:, None]
    return canvas + correction(residual, kernel, alpha, scale)
