"""What the formats that go through Pillow share."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING, Any

import numpy as np
from PIL import Image

from udke_jax.imagefiles.codecs import colour_models
from udke_jax.imagefiles.metadata import exif
from udke_jax.imagefiles.metadata.record import Metadata
from udke_jax.imagefiles.picture import Layout, Picture
from udke_jax.resources import check_size

if TYPE_CHECKING:
    from jaxtyping import UInt8


def load(image: Image.Image) -> Picture:
    """An opened file's first frame as it is stored, not yet upright."""
    info, notes = image.info, list[str]()
    mode = "RGBA" if image.has_transparency_data else {"1": "L", "L": "L", "CMYK": "CMYK"}.get(image.mode, "RGB")
    check_size(image.height, image.width, len(mode))
    metadata = Metadata(info.get("icc_profile") or None, xmp=info.get("xmp"), exif=exif.parse(info.get("exif"), notes))
    pixels = np.atleast_3d(np.array(image if image.mode == mode else image.convert(mode)))
    picture = Picture(pixels, Layout(4) if mode == "CMYK" else Layout.usual(len(mode)), metadata, notes)
    return colour_models.from_cmyk(picture) if mode == "CMYK" else picture


def save(pixels: UInt8[np.ndarray, "h w c"], name: str, **options: Any) -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels).save(buffer, name, **options)
    return buffer.getvalue()
