"""PNG. imagecodecs does the pixels, since Pillow has no 16-bit colour; Pillow does the other chunks."""

import contextlib
import io
import logging
import struct
import zlib
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import PngImagePlugin

from udke_jax.imagefiles import colour, exif, formats
from udke_jax.imagefiles.geometry import UNHELD, Resolution
from udke_jax.imagefiles.picture import Layout, Picture, refuse_frames
from udke_jax.resources import TooLargeError, check_size

_SIGNATURE = 8  # Bytes.
_HEADER_END = 33
_CHANNELS = {0: 1, 2: 3, 3: 3, 4: 2}  # By colour type.
_XMP = "XML:com.adobe.xmp"
_UNCARRIED = {b"sCAL": "pixel size", b"pCAL": "calibration", b"oFFs": "position", b"gmAP": "HDR gain map"}

logging.getLogger("imagecodecs").addHandler(logging.NullHandler())  # It logs each of libpng's warnings.


def read(file: BinaryIO, kind: formats.Format) -> list[Picture]:
    content = file.read()
    width, height, _, colour_type = struct.unpack_from(">IIBB", content, 16)
    check_size(height, width, _CHANNELS.get(colour_type, 4))
    if max(height, width) > kind.longest:
        raise TooLargeError(f"a PNG with a side of {max(height, width)} pixels cannot be read; save it as TIFF")
    pixels = np.atleast_3d(imagecodecs.png_decode(content))
    picture = Picture(pixels, Layout.usual(pixels.shape[-1]))
    metadata = picture.metadata
    notes = picture.notes
    file.seek(_SIGNATURE)
    # Opening it with Pillow would give no cICP, and nothing that follows the pixels unless it decoded them too.
    stream = PngImagePlugin.PngStream(file)
    with contextlib.suppress(SyntaxError, struct.error):  # The file ends after the pixels.
        for name, position, length in iter(stream.read, None):
            if name == b"IEND":
                break
            if name in colour.CHUNKS:
                metadata.colour_chunks[name] = file.read(length)
            elif name in (b"iCCP", b"acTL"):
                stream.call(name, position, length)
            elif name in (b"pHYs", b"eXIf", b"tEXt", b"zTXt", b"iTXt"):
                try:
                    stream.call(name, position, length)
                except (OSError, SyntaxError, ValueError):
                    notes.append(f"a {name.decode()} chunk cannot be read, and is left out")
            elif name in _UNCARRIED:
                notes.append(f"the {_UNCARRIED[name]} in the {name.decode()} chunk is left out")
            file.seek(position + length + 4)
    if stream.im_n_frames:  # The picture that other viewers show need not be one of an animation's frames.
        refuse_frames(stream.im_n_frames + (content.find(b"fcTL") > content.find(b"IDAT")))
    info = stream.im_info
    metadata.text = {key: str(value) for key, value in stream.im_text.items()}
    metadata.xmp = info.get("xmp") or _raw_profile(metadata.text, "xmp")
    stored = info.get("exif") or _raw_profile(metadata.text, "exif") or _raw_profile(metadata.text, "APP1")
    exif.parse(picture, stored if isinstance(stored, bytes) else None)
    metadata.profile = info.get("icc_profile")
    records = _raw_profile(metadata.text, "iptc") or b""
    if b"\x1c" in records:
        exif.parse_iptc(picture, records[records.index(b"\x1c") :])
    if "dpi" in info or "aspect" in info:
        x, y = info.get("dpi") or info["aspect"]
        metadata.resolution = Resolution.stated(x, y, "inch" if "dpi" in info else "")
    return [picture]


def _raw_profile(text: dict[str, str], name: str) -> bytes | None:
    """ImageMagick and GIMP write metadata as hexadecimal text, after three lines of heading."""
    try:
        return bytes.fromhex(text[f"Raw profile type {name}"].split("\n", 3)[3])
    except (KeyError, IndexError, ValueError):
        return None


def encode(picture: Picture, kind: formats.Format) -> bytes:
    metadata = picture.metadata
    info = PngImagePlugin.PngInfo()
    if metadata.profile:
        info.add(b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.profile))
    for name, content in metadata.colour_chunks.items():
        if not (name == b"sRGB" and metadata.profile):  # The standard forbids the two together.
            info.add(name, content)
    if density := metadata.resolution and metadata.resolution.whole("m", 2**31 - 1):
        info.add(b"pHYs", struct.pack(">IIB", *density))
    elif metadata.resolution:
        picture.notes.append(f"PNG {UNHELD}")
    exif.take_captions(picture, {}, metadata.iptc, "PNG")
    if metadata.exif:
        info.add(b"eXIf", exif.pack(picture))
    if metadata.xmp:
        info.add_itxt(_XMP, metadata.xmp)
    for key, value in metadata.text.items():
        info.add_text(key, value)

    plain = memoryview(imagecodecs.png_encode(picture.pixels, level=4, filter=imagecodecs.PNG.FILTER.PAETH))
    chunks = io.BytesIO()
    for name, content, *_ in info.chunks:
        PngImagePlugin.putchunk(chunks, name, content)
    return b"".join([plain[:_HEADER_END], chunks.getvalue(), plain[_HEADER_END:]])
