"""The colour of a JPEG XL picture, which imagecodecs does not give, asked of the libjxl that it loads."""

from __future__ import annotations

import ctypes
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float

_COLOUR, _NEEDS_BUFFER, _IMAGE = 0x100, 5, 0x1000  # JXL_DEC_COLOR_ENCODING, _NEED_IMAGE_OUT_BUFFER and _FULL_IMAGE.
_ORIGINAL, _DECODED = 0, 1  # JXL_COLOR_PROFILE_TARGET_ORIGINAL and _DATA.


class _PixelFormat(ctypes.Structure):
    """All zeros after the channels mean packed floats."""

    _fields_ = (
        ("channels", ctypes.c_uint32),
        ("type", ctypes.c_int),
        ("order", ctypes.c_int),
        ("align", ctypes.c_size_t),
    )


class Colour(NamedTuple):
    original: bytes  # The profile that the picture was saved with.
    decoded: bytes  # The profile of decoded pixels: linear sRGB, for a lossy file with an ICC profile.
    floats: Float[np.ndarray, "h w c"] | None  # If those two differ, the first frame, neither rounded nor clipped.


def colour(content: bytes, shape: tuple[int, int, int]) -> Colour | None:
    """None where imagecodecs links libjxl in such a way that it cannot be called, or the file is damaged."""
    try:
        library = ctypes.CDLL(import_module("imagecodecs._jpegxl").__file__)
        library.JxlDecoderCreate.restype = ctypes.c_void_p
        if library.JxlDecoderVersion() < 9000:  # Before 0.9 the calls took other arguments.
            return None
    except (OSError, AttributeError):
        return None
    decoder = ctypes.c_void_p(library.JxlDecoderCreate(None))

    def profile(target: int) -> bytes | None:
        size = ctypes.c_size_t()
        if library.JxlDecoderGetICCProfileSize(decoder, target, ctypes.byref(size)):
            return None
        buffer = ctypes.create_string_buffer(size.value)
        return None if library.JxlDecoderGetColorAsICCProfile(decoder, target, buffer, size) else buffer.raw

    try:
        library.JxlDecoderSubscribeEvents(decoder, _COLOUR | _IMAGE)
        library.JxlDecoderSetInput(decoder, content, ctypes.c_size_t(len(content)))
        if library.JxlDecoderProcessInput(decoder) != _COLOUR or not (decoded := profile(_DECODED)):
            return None
        if (original := profile(_ORIGINAL) or decoded) == decoded:
            return Colour(original, decoded, None)
        floats = np.empty(shape, np.float32)
        buffer = (
            ctypes.byref(_PixelFormat(shape[-1])),
            ctypes.c_void_p(floats.ctypes.data),
            ctypes.c_size_t(floats.nbytes),
        )
        if library.JxlDecoderProcessInput(decoder) != _NEEDS_BUFFER or library.JxlDecoderSetImageOutBuffer(
            decoder, *buffer
        ):
            return None
        return Colour(original, decoded, floats) if library.JxlDecoderProcessInput(decoder) == _IMAGE else None
    finally:
        library.JxlDecoderDestroy(decoder)
