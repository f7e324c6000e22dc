"""Self-ensemble: averaging a restoration over mirror images of its input. A small network errs differently on each."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from udke_jax.inference import tiles

if TYPE_CHECKING:
    from collections.abc import Callable

    from jaxtyping import Float

    Low = Float[np.ndarray, "h w c"]
    Kernels = Float[np.ndarray, "stages k k"]
    Images = Float[np.ndarray, "n height width c"]

_BUDGET = 3 * tiles.TILE**2  # LR pixels over all passes, padding included, which take a laptop under a second.
_DIRECTIONS = ((1, 1), (-1, -1), (1, -1), (-1, 1))


def affordable(height: int, width: int) -> int:
    """The default number of passes. It stops at 4, since the others transpose the tiles and so compile again."""
    pixels = math.prod(sum(span.size for span in tiles.spans(n, tiles.TILE)) for n in (height, width))
    return max(n for n in (1, 2, 4) if n == 1 or n * pixels <= _BUDGET)


def average_flips(
    restore: Callable[[Low, Kernels], Images], y: Low, kernels: Kernels, passes: int, centred: bool = False
) -> Images:
    """The mean of `restore(y, kernels)` over the first `passes` of the eight flips and transpositions."""
    if passes == 1:
        return restore(y, kernels)
    total = np.array(restore(y, kernels))
    scale, count = total.shape[1] // len(y), np.ones((*total.shape[1:3], 1), np.float32)
    # On the corner grid an LR pixel lies on the first of its HR pixels, so a flipped result starts and ends too soon.
    early = 0 if centred else scale - 1
    for index in range(1, passes):
        down, across = _DIRECTIONS[index % 4]
        turned, blur = y[::down, ::across], kernels[:, ::down, ::across]
        images = (
            restore(turned, blur) if index < 4 else restore(turned.swapaxes(0, 1), blur.swapaxes(1, 2)).swapaxes(1, 2)
        )
        images = images[:, ::down, ::across][:, early * (down < 0) :, early * (across < 0) :]
        height, width = images.shape[1:3]
        total[:, :height, :width] += images
        count[:height, :width] += 1
    return total / count
