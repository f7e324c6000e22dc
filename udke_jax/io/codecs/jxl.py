"""JPEG XL, which is only read. pylibjxl reads the header and the metadata, and imagecodecs pixels of any depth."""

from __future__ import annotations

import ctypes
from importlib import import_module
from typing import BinaryIO

import imagecodecs
import numpy as np
import pylibjxl
from PIL.ExifTags import Base as Tag

from udke_jax.io.codecs import jpeg
from udke_jax.io.metadata import colour, exif
from udke_jax.io.picture import Admit, Layout, Picture, fill_depth

_COLOUR_EVENT, _OF_PIXELS = 0x100, 1  # libjxl's JXL_DEC_COLOR_ENCODING and JXL_COLOR_PROFILE_TARGET_DATA.


def holds_floats(file: BinaryIO) -> bool:
    try:
        return bool(pylibjxl.probe(file.read())["exponent_bits_per_sample"])
    except RuntimeError:  # Reading it will say what is wrong.
        return False


def read(file: BinaryIO, admit: Admit) -> Picture:
    content = file.read()
    header = pylibjxl.probe(content)
    admit(header["height"], header["width"], header["channels"])
    pixels = imagecodecs.jpegxl_decode(content, index=0)
    if pixels.ndim == 3 and pixels.shape[:2] != (header["height"], header["width"]):  # Extra channels come as planes.
        pixels = np.moveaxis(pixels, 0, -1)
    pixels, colours = np.atleast_3d(pixels), header["color_channels"]
    layout = Layout(colours, colours if header["has_alpha"] and pixels.shape[-1] > colours else None)
    picture = Picture(fill_depth(pixels, header["bits_per_sample"]), layout)
    metadata, notes = picture.metadata, picture.notes
    if content.startswith(b"\0"):  # A bare codestream has no metadata.
        boxes = pylibjxl.decode(content, metadata=True)[1]
        metadata.exif, metadata.xmp = exif.parse(boxes.get("exif"), notes), boxes.get("xmp")
        # The codestream's own orientation has been applied, and overrides EXIF's.
        metadata.exif.directories.get(exif.MAIN, {}).pop(Tag.Orientation, None)
        if b"jhgm\0" in content:
            notes.append(jpeg.GAIN_MAP)
    metadata.profile = _profile(content)
    if metadata.profile is None:
        notes.append("the JPEG XL colour label cannot be read on this system, so the colours are taken for sRGB")
    elif (start := metadata.profile.find(b"cicp" + bytes(4), 132)) > 0:  # Viewers show HDR by this tag's numbers.
        metadata.colour_chunks = colour.cicp_chunk(*metadata.profile[start + 8 : start + 10])
    if header["have_animation"]:
        notes.append("only the first of the animation's frames is used")
    return picture


def _profile(content: bytes) -> bytes | None:
    """The profile of the decoded pixels. Neither binding tells it, so this asks the libjxl that imagecodecs loads."""
    try:
        library = ctypes.CDLL(import_module("imagecodecs._jpegxl").__file__)
        library.JxlDecoderCreate.restype = ctypes.c_void_p
        if library.JxlDecoderVersion() < 9000:  # Before 0.9 the calls took other arguments.
            return None
    except (OSError, AttributeError):
        return None
    decoder, size = ctypes.c_void_p(library.JxlDecoderCreate(None)), ctypes.c_size_t()
    try:
        library.JxlDecoderSubscribeEvents(decoder, _COLOUR_EVENT)
        library.JxlDecoderSetInput(decoder, content, ctypes.c_size_t(len(content)))
        if library.JxlDecoderProcessInput(decoder) != _COLOUR_EVENT:
            return None
        if library.JxlDecoderGetICCProfileSize(decoder, _OF_PIXELS, ctypes.byref(size)):
            return None
        profile = ctypes.create_string_buffer(size.value)
        return None if library.JxlDecoderGetColorAsICCProfile(decoder, _OF_PIXELS, profile, size) else profile.raw
    finally:
        library.JxlDecoderDestroy(decoder)
