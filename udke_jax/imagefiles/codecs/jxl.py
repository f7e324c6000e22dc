"""JPEG XL, which is only read. imagecodecs gives the pixels and nothing else, so the header is parsed here."""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import BinaryIO, NamedTuple

import imagecodecs
import numpy as np
from PIL.ExifTags import Base as Tag

from udke_jax.imagefiles.codecs import jpeg, libjxl
from udke_jax.imagefiles.metadata import colour, exif
from udke_jax.imagefiles.picture import Layout, Picture, fill_depth, from_float
from udke_jax.resources import check_size

_HEADER, _LONGEST_BOX = 128, 2**24  # Bytes.
_RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
_RELATIVE = imagecodecs.CMS.INTENT.RELATIVE_COLORIMETRIC


class Header(NamedTuple):
    """As the codestream begins, in ISO/IEC 18181-1."""

    height: int  # Upright.
    width: int
    bits: int = 8
    floats: bool = False
    animated: bool = False
    extras: int = 0  # Channels beyond the colour.
    alpha: bool = False  # Whether the first of them is alpha.


def holds_floats(file: BinaryIO) -> bool:
    try:
        return _header(_boxes(file.read()).get(b"jxlc", b"")).floats
    except (EOFError, RuntimeError):  # Reading it will say what is wrong.
        return False


def read(file: BinaryIO) -> Picture:
    content = file.read()
    boxes = _boxes(content)
    header = _header(boxes.get(b"jxlc", b""))
    check_size(header.height, header.width, 3 + header.extras)
    pixels = imagecodecs.jpegxl_decode(content, index=0)
    if pixels.ndim == 3 and pixels.shape[:2] != (header.height, header.width):  # Extra channels come as planes.
        pixels = np.moveaxis(pixels, 0, -1)
    pixels = np.atleast_3d(pixels)
    colours = 1 if pixels.shape[-1] in (1, 2, 1 + header.extras) else 3
    layout = Layout(colours, colours if header.alpha and pixels.shape[-1] > colours else None)
    picture = Picture(fill_depth(pixels, header.bits), layout)
    metadata, notes = picture.metadata, picture.notes
    if stored := boxes.get(b"Exif"):
        metadata.exif = exif.parse(stored[4 + int.from_bytes(stored[:4]) :], notes)
        # The codestream's own orientation has been applied, and overrides EXIF's.
        metadata.exif.directories.get(exif.MAIN, {}).pop(Tag.Orientation, None)
    metadata.xmp = boxes.get(b"xml ")
    if b"jhgm" in boxes:
        notes.append(jpeg.GAIN_MAP)
    _label_colour(picture, content)
    if header.animated:
        notes.append("only the first of the animation's frames is used")
    return picture


def _label_colour(picture: Picture, content: bytes) -> None:
    pixels, colours, metadata = picture.pixels, picture.layout.colours, picture.metadata
    found = libjxl.colour(content, (len(pixels), pixels.shape[1], colours))
    if found is None:
        picture.notes.append("the JPEG XL colour label cannot be read on this system, so the colours may be wrong")
        return
    metadata.profile = found.decoded
    space = "gray" if colours == 1 else "rgb"
    if found.floats is not None and found.original[16:20].strip().lower() == space.encode():
        # In linear sRGB, whole numbers would lose the shadows and the most saturated colours.
        floats = found.floats[..., 0] if colours == 1 else found.floats
        own = imagecodecs.cms_transform(floats, found.decoded, found.original, colorspace=space, intent=_RELATIVE)
        pixels[..., :colours], metadata.profile = from_float(np.atleast_3d(own), pixels.dtype), found.original
    if (start := metadata.profile.find(b"cicp" + bytes(4), 132)) > 0:  # Viewers show HDR by this tag's numbers.
        metadata.colour_chunks = colour.cicp_chunk(*metadata.profile[start + 8 : start + 10])


def _boxes(content: bytes) -> dict[bytes, bytes]:
    """The first box of each type, decompressed. The codestream's beginning is under b"jxlc"."""
    if not content.startswith(b"\0"):
        return {b"jxlc": content}
    boxes: dict[bytes, bytes] = {}
    at = 0
    while at + 8 <= len(content):
        (size, kind), start = struct.unpack_from(">I4s", content, at), at + 8
        if size == 1:
            size, start = int.from_bytes(content[start : start + 8]), start + 8
        at = max(at + size, start) if size else len(content)
        body = content[start:at]
        if kind == b"brob" and body[:4] in (b"Exif", b"xml "):
            kind, body = body[:4], bytes(imagecodecs.brotli_decode(body[4:], out=_LONGEST_BOX))
        if kind == b"jxlp" and len(so_far := boxes.get(b"jxlc", b"")) < _HEADER:
            boxes[b"jxlc"] = so_far + body[4:]
        boxes.setdefault(kind, body)
    return boxes


def _header(codestream: bytes) -> Header:
    stream = [byte >> bit & 1 for byte in codestream[2:_HEADER] for bit in range(8)][::-1]

    def bits(count: int = 1) -> int:
        if count > len(stream):
            raise EOFError("the header is cut short")
        return sum(stream.pop() << bit for bit in range(count))

    def choice(*options: tuple[int, int]) -> int:
        """Two bits select a pair: a number of further bits, and what is added to them."""
        count, offset = options[bits(2)]
        return bits(count) + offset

    def size(in_eighths: Callable[[], int], in_pixels: Callable[[], int]) -> tuple[int, int]:
        side = (lambda: 8 * in_eighths()) if bits() else in_pixels
        height, ratio = side(), bits(3)
        return height, height * _RATIOS[ratio - 1][0] // _RATIOS[ratio - 1][1] if ratio else side()

    usual = (lambda: bits(5) + 1, lambda: choice((9, 1), (13, 1), (18, 1), (30, 1)))
    (height, width), animated = size(*usual), False
    if bits():  # All the defaults.
        return Header(height, width)
    if bits():
        height, width = (width, height) if bits(3) > 3 else (height, width)
        if bits():  # An intrinsic size.
            size(*usual)
        if bits():  # A preview.
            size(
                lambda: choice((0, 16), (0, 32), (5, 1), (9, 33)),
                lambda: choice((6, 1), (8, 65), (10, 321), (12, 1345)),
            )
        if animated := bool(bits()):
            for lengths in ((0, 0, 10, 30), (0, 0, 8, 10), (0, 3, 16, 32)):  # Its rate and loops.
                bits(lengths[bits(2)])
            bits()
    floats = bool(bits())
    depth = choice((0, 32), (0, 16), (0, 24), (6, 1)) if floats else choice((0, 8), (0, 10), (0, 12), (6, 1))
    bits(4 * floats + 1)
    extras = choice((0, 0), (0, 1), (4, 2), (12, 1))
    return Header(height, width, depth, floats, animated, extras, bool(extras and (bits() or not bits(2))))
