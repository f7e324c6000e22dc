"""PNG. imagecodecs does the pixels, since Pillow has no 16-bit colour; Pillow does the other chunks."""

from __future__ import annotations

import io
import logging
import struct
import zlib
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import PngImagePlugin

from udke_jax.imagefiles import formats
from udke_jax.imagefiles.metadata import captions, colour, exif, resolution
from udke_jax.imagefiles.picture import Layout, Picture
from udke_jax.resources import TooLargeError, check_size

_SIGNATURE, _HEADER_END = 8, 33
_CHANNELS = {0: 1, 2: 3, 3: 3, 4: 2}  # By colour type.
_XMP = "XML:com.adobe.xmp"
_UNCARRIED = {b"sCAL": "pixel size", b"pCAL": "calibration", b"oFFs": "position", b"gmAP": "HDR gain map"}

logging.getLogger("imagecodecs").addHandler(logging.NullHandler())  # It logs each of libpng's warnings.


def read(file: BinaryIO) -> Picture:
    content = file.read()
    width, height, _, kind = struct.unpack_from(">IIBB", content, 16)
    check_size(height, width, _CHANNELS.get(kind, 4))
    if max(height, width) > formats.PNG.longest:
        raise TooLargeError(f"a PNG with a side of {max(height, width)} pixels cannot be read; save it as TIFF")
    pixels = np.atleast_3d(imagecodecs.png_decode(content))
    picture = Picture(pixels, Layout.usual(pixels.shape[-1]))
    metadata, notes = picture.metadata, picture.notes
    file.seek(_SIGNATURE)
    stream = PngImagePlugin.PngStream(file)
    try:
        # To the end, because text and EXIF may follow the pixels.
        while (chunk := stream.read())[0] != b"IEND":
            name, position, length = chunk
            if name in colour.CHUNKS:
                metadata.colour_chunks[name] = file.read(length)
            elif name in (b"iCCP", b"pHYs", b"eXIf", b"tEXt", b"zTXt", b"iTXt", b"acTL"):
                stream.call(name, position, length)
            elif name in _UNCARRIED:
                notes.append(f"the {_UNCARRIED[name]} in the {name.decode()} chunk is left out")
            file.seek(position + length + 4)
    except (OSError, SyntaxError, ValueError, struct.error):  # The pixels did decode.
        notes.append("some of the metadata cannot be read, and is left out")
    info = stream.im_info
    metadata.text = {key: str(value) for key, value in stream.im_text.items()}
    metadata.xmp = info.get("xmp") or _raw_profile(metadata.text, "xmp")
    stored = info.get("exif") or _raw_profile(metadata.text, "exif") or _raw_profile(metadata.text, "APP1")
    metadata.exif = exif.parse(stored if isinstance(stored, bytes) else None, notes)
    metadata.profile = info.get("icc_profile")
    if (records := _raw_profile(metadata.text, "iptc")) and b"\x1c" in records:
        metadata.iptc = captions.parse_iptc(records[records.index(b"\x1c") :], notes)
    if "dpi" in info or "aspect" in info:
        x, y = info.get("dpi") or info["aspect"]
        metadata.resolution = resolution.Resolution.stated(x, y, "inch" if "dpi" in info else "")
    picture.note_frames(stream.im_n_frames or 1)
    return picture


def _raw_profile(text: dict[str, str], name: str) -> bytes | None:
    """ImageMagick and GIMP write metadata as hexadecimal text, after three lines of heading."""
    try:
        return bytes.fromhex(text[f"Raw profile type {name}"].split("\n", 3)[3])
    except (KeyError, IndexError, ValueError):
        return None


def encode(picture: Picture) -> bytes:
    metadata, notes, info = picture.metadata, picture.notes, PngImagePlugin.PngInfo()
    if metadata.profile:
        info.add(b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.profile))
    for name, content in metadata.colour_chunks.items():
        if not (name == b"sRGB" and metadata.profile):  # The standard forbids the two together.
            info.add(name, content)
    if metadata.resolution:
        if stored := metadata.resolution.whole("m", 2**31 - 1):
            info.add(b"pHYs", struct.pack(">IIB", *stored))
        else:
            notes.append(resolution.lost("PNG"))
    if fields := captions.move_to_exif(metadata.exif, {}, metadata.iptc, "PNG", notes):
        info.add(b"eXIf", exif.pack(fields, notes))
    if metadata.xmp:
        info.add_itxt(_XMP, metadata.xmp)
    for key, value in metadata.text.items():
        info.add_text(key, value)

    plain = memoryview(imagecodecs.png_encode(picture.pixels, level=4, filter=imagecodecs.PNG.FILTER.PAETH))
    chunks = io.BytesIO()
    for name, content, *_ in info.chunks:
        PngImagePlugin.putchunk(chunks, name, content)
    return b"".join([plain[:_HEADER_END], chunks.getvalue(), plain[_HEADER_END:]])
