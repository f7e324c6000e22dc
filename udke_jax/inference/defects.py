"""Hot and dead pixels, bad columns and cosmic rays. They never went through the blur, so undoing it makes them ring."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from udke_jax.inference.arrays import fill_hidden

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    Values = Float[np.ndarray, "h w c"]


def take_out(values: Values, outliers: Bool[np.ndarray, "h w c"], largest: float) -> tuple[Values, Values | None]:
    """The values without those spots of outliers that are defects, and what the defects add to them, if any."""
    clean = None
    for channel in range(values.shape[-1]):
        labels, _ = ndimage.label(outliers[..., channel], np.ones((3, 3)))
        for label, box in enumerate(ndimage.find_objects(labels), 1):
            around = tuple(slice(max(side.start - 2, 0), side.stop + 2) for side in box)
            patch, spot, ordinary = values[..., channel][around], labels[around] == label, labels[around] == 0
            if spot.sum() <= largest and _is_defect(patch, spot, ordinary):
                clean = values.copy() if clean is None else clean
                filled = ndimage.uniform_filter(fill_hidden(patch[..., None], ordinary)[..., 0], 3)
                clean[..., channel][around][spot] = filled[spot]
    return (values, None) if clean is None else (clean, values - clean)


def _is_defect(
    patch: Float[np.ndarray, "h w"], spot: Bool[np.ndarray, "h w"], ordinary: Bool[np.ndarray, "h w"]
) -> bool:
    """Anything that was blurred, such as a star, raises the pixels around it, and is lower at its rim than inside."""
    near, inside = ndimage.binary_dilation(spot), ndimage.binary_erosion(spot)
    ring, outside = patch[near & ordinary], patch[~near & ordinary]
    if not (ring.size and outside.size):
        return False
    heights = patch - np.median(outside)
    rim = np.median(np.abs(heights[spot & ~inside]))
    if inside.any() and rim < 0.9 * np.median(np.abs(heights[inside])):
        return False
    return bool(abs(heights[near & ordinary].mean()) < 0.1 * rim)
