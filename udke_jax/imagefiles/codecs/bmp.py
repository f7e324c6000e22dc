"""BMP, through Pillow."""

from __future__ import annotations

import struct
from typing import BinaryIO

from PIL import BmpImagePlugin

from udke_jax.imagefiles.codecs import pillow
from udke_jax.imagefiles.metadata import resolution
from udke_jax.imagefiles.picture import Picture, UnsupportedError

_FILE_HEADER, _V4, _V5 = 14, 108, 124


def read(file: BinaryIO) -> Picture:
    try:
        image = BmpImagePlugin.BmpImageFile(file)
    except OSError as error:
        if "Unsupported" in str(error):
            raise UnsupportedError(f"this kind of BMP is not read ({error}); convert it to PNG") from error
        raise
    picture = pillow.load(image)
    x, y = image.info.get("dpi", (0, 0))
    picture.metadata.resolution = resolution.Resolution.stated(x, y, "inch")
    # Pillow passes over the colour fields of the longer headers.
    file.seek(_FILE_HEADER)
    header = file.read(_V5)
    length, space = int.from_bytes(header[:4], "little"), header[56:60][::-1]
    if length >= _V5 and space == b"MBED":
        offset, size = struct.unpack_from("<II", header, 112)
        file.seek(_FILE_HEADER + offset)
        picture.metadata.profile = file.read(size) or None
    elif length >= _V4 and (space == b"LINK" or (space == bytes(4) and any(header[60:_V4]))):
        picture.notes.append("the BMP's colour label is left out, so the colours may look different")
    return picture


def encode(picture: Picture) -> bytes:
    metadata, dpi = picture.metadata, (0.0, 0.0)  # Left to itself, Pillow would claim 96.
    if metadata.resolution:
        stored = metadata.resolution.whole("m", 2**31 - 1)
        if stored and stored[2]:
            dpi = (stored[0] * 0.0254, stored[1] * 0.0254)
        elif not stored or stored[0] != stored[1]:
            picture.notes.append(resolution.lost("BMP"))
    if metadata.exif or metadata.xmp or metadata.iptc or metadata.text:
        picture.notes.append("BMP cannot hold metadata such as the date, camera and copyright (EXIF, XMP); left out")
    return pillow.save(picture.pixels, "BMP", dpi=dpi)
