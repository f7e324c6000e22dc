"""JPEG XL, which is only read. pylibjxl reads the header and the metadata, and imagecodecs pixels of any depth."""

from __future__ import annotations

from typing import BinaryIO

import imagecodecs
import numpy as np
import pylibjxl
from PIL.ExifTags import Base as Tag

from udke_jax.io.codecs import jpeg, libjxl
from udke_jax.io.metadata import colour, exif
from udke_jax.io.picture import Admit, Layout, Picture, fill_depth
from udke_jax.io.pixels import from_float

_RELATIVE = imagecodecs.CMS.INTENT.RELATIVE_COLORIMETRIC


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
    _label_colour(picture, content)
    if header["have_animation"]:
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
