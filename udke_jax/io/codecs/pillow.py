"""Encoding with Pillow, which several formats share."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING, Any

from PIL import Image

if TYPE_CHECKING:
    import numpy as np
    from jaxtyping import UInt8


def save(pixels: UInt8[np.ndarray, "h w c"], name: str, **options: Any) -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels).save(buffer, name, **options)
    return buffer.getvalue()
