"""Plain bicubic enlargement of a NumPy picture, for alpha channels and comparisons."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from PIL import Image

if TYPE_CHECKING:
    from jaxtyping import Float


def enlarge(low: Float[np.ndarray, "h w c"], scale: int, offset: float) -> Float[np.ndarray, "height width c"]:
    """Pillow's bicubic in floats, with LR pixel i at HR position `scale * i + offset`."""
    h, w, _ = low.shape
    start = 3.5 - (offset + 0.5) / scale
    planes = [
        Image.fromarray(np.pad(plane, 3, "edge")).resize(
            (w * scale, h * scale), Image.Resampling.BICUBIC, (start, start, start + w, start + h)
        )
        for plane in np.moveaxis(low.astype(np.float32), -1, 0)
    ]
    return np.stack([np.asarray(plane) for plane in planes], -1).clip(0, 1)
