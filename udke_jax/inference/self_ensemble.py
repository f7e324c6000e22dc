"""Self-ensemble: averaging a restoration over mirror images of its input. A small network errs differently on each."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from collections.abc import Callable

    from jaxtyping import Float

    Low = Float[np.ndarray, "h w c"]
    Kernels = Float[np.ndarray, "stages k k"]
    Images = Float[np.ndarray, "n height width c"]

_DIRECTIONS = ((1, 1), (-1, -1), (1, -1), (-1, 1))


def average_flips(
    restore: Callable[[list[Low], Kernels], list[Images]],
    pictures: list[Low],
    kernels: Kernels,
    passes: int,
    centred: bool = False,
) -> list[Images]:
    """For each picture, the mean of its restorations under the first `passes` of the eight flips and transpositions."""
    if passes == 1:
        return restore(pictures, kernels)
    totals = [np.array(images) for images in restore(pictures, kernels)]
    counts = [np.ones((*total.shape[1:3], 1), np.float32) for total in totals]
    # On the corner grid an LR pixel lies on the first of its HR pixels, so a flipped result starts and ends too soon.
    early = 0 if centred else totals[0].shape[1] // len(pictures[0]) - 1
    for index in range(1, passes):
        (down, across), axis = _DIRECTIONS[index % 4], index // 4
        turned = [y[::down, ::across].swapaxes(0, axis) for y in pictures]
        restored = restore(turned, kernels[:, ::down, ::across].swapaxes(1, 1 + axis))
        for images, total, count in zip(restored, totals, counts, strict=True):
            back = images.swapaxes(1, 1 + axis)[:, ::down, ::across][:, early * (down < 0) :, early * (across < 0) :]
            height, width = back.shape[1:3]
            total[:, :height, :width] += back
            count[:height, :width] += 1
    return [total / count for total, count in zip(totals, counts, strict=True)]
