"""Solve_X for photos, which do not wrap: the running image is a canvas with a margin that y does not cover.

The canvas is held space-to-depth, as `polyphase.to_depth` lays it out. It lies on the centre grid if `centred`, and
otherwise on the corner grid.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from udke_jax.degradation import space_to_depth
from udke_jax.kernels import centre_grid
from udke_jax.resampling.interpolation import bicubic
from udke_jax.solvers.image import deconvolve

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    Canvas = Float[Array, "batch canvas_h canvas_w depth"]
    Low = Float[Array, "batch h w c"]

FADE = 3  # LR pixels beyond y's edge over which its misfit is continued.
MARGIN = 6  # LR pixels: those, and the reach of a kernel of the usual size.


def _margins(y: Low, margin: int = MARGIN) -> list[tuple[int, int]]:
    """For each axis: `margin` before, and after it as much more as makes a quick size for the FFT."""

    def extra(length: int) -> int:
        return next(n for n in range(length) if 30**20 % (length + n) == 0)

    return [(margin, margin + extra(n + 2 * MARGIN)) for n in y.shape[1:3]]


def first_canvas(y: Low, scale: int, centred: bool = False) -> Canvas:
    """Bicubic, with y's edge pixels repeated into the margin."""
    padded = jnp.pad(y, [(0, 0), *_margins(y), (0, 0)], "edge")
    return space_to_depth.to_depth(bicubic(padded, scale, centred * (scale - 1) / 2), scale)


def inside(canvas: Canvas, y: Low) -> Float[Array, "batch h w depth"]:
    return canvas[:, MARGIN : MARGIN + y.shape[1], MARGIN : MARGIN + y.shape[2]]


def add_inside(canvas: Canvas, update: Float[Array, "batch h w depth"]) -> Canvas:
    return canvas + jnp.pad(update, [(0, 0), *_margins(update), (0, 0)])


def fade(length: int, margin: int, width: float) -> Float[np.ndarray, " total"]:
    """1 over `length` samples, then falling smoothly to 0 within `width` samples on either side."""
    position = np.arange(-margin, length + margin)
    distance = np.maximum(np.maximum(-position, position - length + 1), 0)
    return (np.cos(np.minimum(distance / width, 1) * np.pi / 2) ** 2).astype(np.float32)


def misfit(
    y: Low, canvas: Canvas, kernel: Float[Array, "batch k k"], scale: int, beyond: int = 0, centred: bool = False
) -> Float[Array, "batch c rows columns"]:
    """`y - degrade(canvas)`, over y and as many pixels `beyond` each of its edges."""
    kernel = centre_grid.centred_taps(kernel, scale) if centred else kernel
    before, _ = space_to_depth.reach(kernel.shape[-1], scale, centred)
    start = MARGIN - beyond - before
    if start < 0:  # A user's kernel may be wider than the model's own.
        canvas, start = jnp.pad(canvas, ((0, 0), (-start, -start), (-start, -start), (0, 0)), "edge"), 0
    planes = jnp.pad(jnp.moveaxis(y, -1, 1), ((0, 0), (0, 0), (beyond, beyond), (beyond, beyond)), "edge")
    predicted = space_to_depth.blur(canvas, kernel, scale, centred)
    return planes - predicted[:, :, start : start + planes.shape[2], start : start + planes.shape[3]]


def solve_x(
    y: Low,
    canvas: Canvas,
    kernel: Float[Array, "batch k k"],
    alpha: Float[Array, " batch"],
    scale: int,
    centred: bool = False,
) -> Canvas:
    """The exact solve, with the unobserved pixels fading from y's edge into the current prediction."""
    rows, columns = (fade(n, FADE, FADE + 0.5) for n in y.shape[1:3])
    residual = misfit(y, canvas, kernel, scale, FADE, centred) * rows[:, None] * columns
    residual = jnp.pad(residual, [(0, 0), (0, 0), *_margins(y, MARGIN - FADE)])
    taps = centre_grid.centred_taps(kernel, scale) if centred else kernel
    solved = deconvolve(residual, centre_grid.as_corner_kernel(taps, scale) if centred else kernel, alpha, scale)
    return canvas + space_to_depth.spread(solved, taps, scale, "wrap", centred)
