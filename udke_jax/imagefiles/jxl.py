"""JPEG XL, which is only read.

imagecodecs gives the pixels and nothing else, so the header and the colour are asked of the libjxl that it loads. No
binding serves: pylibjxl has only 8 bits, and pillow-jxl-plugin is under the GPL and decodes before it gives a size.
"""

import ctypes
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, BinaryIO

import imagecodecs
import numpy as np

from udke_jax.imagefiles import colour, exif, formats
from udke_jax.imagefiles.picture import (
    GAIN_MAP,
    Layout,
    Picture,
    UnsupportedError,
    check_limits,
    fill_depth,
    from_float,
    unpremultiply,
)

_LONGEST_BOX = 2**24  # Bytes.
_COLOUR, _NEEDS_BUFFER, _IMAGE = 0x100, 5, 0x1000  # JXL_DEC_COLOR_ENCODING, _NEED_IMAGE_OUT_BUFFER and _FULL_IMAGE.
_ORIGINAL, _DECODED = 0, 1  # JXL_COLOR_PROFILE_TARGET_ORIGINAL and _DATA.
_WIDTH, _HEIGHT, _BITS, _EXPONENT_BITS, _ANIMATED, _COLOURS, _EXTRAS = 1, 2, 3, 4, 11, 13, 14  # In JxlBasicInfo.
_PREMULTIPLIED = 17


def needs_tiff(file: BinaryIO) -> bool:
    """Whether it holds floats, or channels that PNG has no place for."""
    with _decoder(file.read()) as call:
        header = _header(call)
        return bool(header[_EXPONENT_BITS]) or header[_EXTRAS] > _has_alpha(call)


def read(file: BinaryIO, kind: formats.Format) -> list[Picture]:
    content = file.read()
    with _decoder(content) as call:
        header = _header(call)
        shape = header[_HEIGHT], header[_WIDTH]
        colours = header[_COLOURS]
        check_limits(*shape, colours + header[_EXTRAS])
        if header[_ANIMATED]:
            raise UnsupportedError("it is an animation; save its frames as single pictures, or as a TIFF's pages")
        pixels = imagecodecs.jpegxl_decode(content, index=0)
        if pixels.ndim == 3 and pixels.shape[:2] != shape:  # Extra channels come as planes.
            pixels = np.moveaxis(pixels, 0, -1)
        pixels = fill_depth(np.atleast_3d(pixels), header[_BITS])
        profile = _profile(call, _DECODED)
        original = _profile(call, _ORIGINAL)
        picture = Picture(pixels, Layout(colours, colours if _has_alpha(call) else None))
        if original != profile and original[16:20] in (b"GRAY", b"RGB "):
            # A lossy file with a profile decodes to linear sRGB, where whole numbers lose shadows and strong colours.
            floats = np.empty((*shape, colours), np.float32)
            packed = (ctypes.c_uint32 * 6)(colours)  # A JxlPixelFormat.
            call("ProcessInput", expect=_NEEDS_BUFFER)
            call("SetImageOutBuffer", packed, floats.ctypes, ctypes.c_size_t(floats.nbytes))
            call("ProcessInput", expect=_IMAGE)
            pixels[..., :colours] = from_float(colour.convert(floats, profile, original), pixels.dtype)
            profile = original
        if header[_PREMULTIPLIED] and picture.layout.alpha is not None:
            unpremultiply(picture)
    metadata = picture.metadata
    metadata.profile = profile
    start = profile.find(b"cicp" + bytes(4), 132)
    if start > 0:  # Viewers show HDR by this tag's numbers.
        metadata.colour_chunks = colour.cicp_chunk(*profile[start + 8 : start + 10])
    boxes = _boxes(content)
    stored = boxes.get(b"Exif", b"")
    exif.parse(picture, stored[4 + int.from_bytes(stored[:4]) :])
    metadata.exif.pop(exif.ORIENTATION, None)  # The codestream's own has been applied, and overrides it.
    metadata.xmp = boxes.get(b"xml ")
    if b"jhgm" in boxes:
        picture.notes.append(GAIN_MAP)
    return [picture]


@contextmanager
def _decoder(content: bytes) -> Iterator[Any]:
    """A function that calls `JxlDecoder<name>` on a decoder that has read up to the pixels, and checks its status."""
    library = ctypes.CDLL(import_module("imagecodecs._jpegxl").__file__)
    if not hasattr(library, "JxlDecoderVersion") or library.JxlDecoderVersion() < 9000:
        raise UnsupportedError("JPEG XL's colours cannot be read with this build of imagecodecs; convert it to PNG")
    library.JxlDecoderCreate.restype = ctypes.c_void_p
    decoder = ctypes.c_void_p(library.JxlDecoderCreate(None))

    def call(name: str, *arguments: Any, expect: int | None = 0) -> int:
        status = library["JxlDecoder" + name](decoder, *arguments)
        if expect not in (status, None):
            raise ValueError(f"libjxl's {name} gave status {status}")
        return status

    try:
        call("SubscribeEvents", _COLOUR | _IMAGE)
        call("SetInput", content, ctypes.c_size_t(len(content)))
        call("ProcessInput", expect=_COLOUR)
        yield call
    finally:
        library.JxlDecoderDestroy(decoder)


def _header(call: Any) -> Any:
    fields = (ctypes.c_uint32 * 64)()
    call("GetBasicInfo", fields)
    return fields


def _has_alpha(call: Any) -> bool:
    """Whether the first extra channel exists, and is of type 0."""
    fields = (ctypes.c_uint32 * 64)()
    return not call("GetExtraChannelInfo", ctypes.c_size_t(0), fields, expect=None) and not fields[0]


def _profile(call: Any, target: int) -> bytes:
    size = ctypes.c_size_t()
    call("GetICCProfileSize", target, ctypes.byref(size))
    buffer = ctypes.create_string_buffer(size.value)
    call("GetColorAsICCProfile", target, buffer, size)
    return buffer.raw


def _boxes(content: bytes) -> dict[bytes, bytes]:
    """The container's first box of each type, decompressed."""
    boxes: dict[bytes, bytes] = {}
    at = 0
    while content.startswith(b"\0") and at + 8 <= len(content):
        size, name = struct.unpack_from(">I4s", content, at)
        start = at + 8
        if size == 1:
            size = int.from_bytes(content[start : start + 8])
            start += 8
        at = max(at + size, start) if size else len(content)
        body = content[start:at]
        if name == b"brob" and body[:4] in (b"Exif", b"xml "):
            name = body[:4]
            body = bytes(imagecodecs.brotli_decode(body[4:], out=_LONGEST_BOX))
        boxes.setdefault(name, body)
    return boxes
