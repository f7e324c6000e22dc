"""Everything that a file says besides its samples, in a form that does not depend on its format."""

from __future__ import annotations

import dataclasses
from typing import Any

from udke_jax.imagefiles.metadata.exif import Exif
from udke_jax.imagefiles.metadata.resolution import Resolution


@dataclasses.dataclass
class Metadata:
    # What the samples mean.
    profile: bytes | None = None  # ICC.
    colour_chunks: dict[bytes, bytes] = dataclasses.field(default_factory=dict)  # cICP, gAMA and so on, as in PNG.
    resolution: Resolution | None = None
    nodata: float | None = None
    bits: int | None = None  # Of a packed TIFF, whose white is below its type's.
    white_is_zero: bool = False
    geotiff: dict[int, Any] = dataclasses.field(default_factory=dict)  # By TIFF tag.
    gdal: str = ""  # GDAL's XML, which holds each band's name, unit, scale and offset.
    imagej: dict[str, Any] = dataclasses.field(default_factory=dict)
    # Who took the picture, when, where and of what.
    exif: Exif = dataclasses.field(default_factory=Exif)
    xmp: bytes | None = None
    iptc: dict[tuple[int, int], list[bytes]] = dataclasses.field(default_factory=dict)  # By record and number.
    text: dict[str, str] = dataclasses.field(default_factory=dict)  # By PNG's keywords.
