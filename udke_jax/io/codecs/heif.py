"""HEIC and AVIF, which are only read. pi-heif reads the container of both, and libvips has the AV1 decoder."""

from __future__ import annotations

import contextlib
from typing import BinaryIO

import numpy as np
import pi_heif
from PIL.ExifTags import Base as Tag

from udke_jax.io import formats
from udke_jax.io.codecs import jpeg, vips
from udke_jax.io.metadata import colour, exif
from udke_jax.io.metadata.record import Metadata
from udke_jax.io.picture import Admit, Layout, Picture, UnsupportedError, fill_depth, unpremultiply


def read(file: BinaryIO, admit: Admit) -> Picture:
    content = file.read()
    try:
        container = pi_heif.open_heif(content, convert_hdr_to_8bit=False, hdr_to_16bit=False)
        image = container[container.primary_index]
        admit(image.size[1], image.size[0], len(image.mode.partition(";")[0]))
        if formats.recognise(content[: formats.HEADER]) is formats.AVIF:
            pixels = vips.load("heifload", content, admit, unlimited=True)[0].pixels
            pixels = pixels[..., :1] if pixels.shape[-1] == 3 and image.mode[0] in "LI" else pixels  # Grey came as RGB.
            pixels = pixels >> (8 * pixels.itemsize - image.info["bit_depth"])
        else:
            pixels = np.atleast_3d(np.array(image))
    except (RuntimeError, ValueError, SyntaxError) as error:
        if "Unsupported" in str(error) or "decoding plugin" in str(error):
            cause = " ".join(str(error).split())
            raise UnsupportedError(f"this kind of HEIF is not read ({cause}); convert it to PNG or TIFF") from error
        raise
    info, layout = image.info, Layout.usual(pixels.shape[-1])
    pixels = fill_depth(pixels, info["bit_depth"])
    picture = Picture(unpremultiply(pixels, layout) if image.premultiplied_alpha else pixels, layout)
    picture.metadata = metadata = Metadata(info.get("icc_profile"), xmp=info.get("xmp"))
    metadata.exif = exif.parse(info.get("exif"), picture.notes)
    # The container's own rotation has been applied, and EXIF's only repeats it.
    metadata.exif.directories.get(exif.MAIN, {}).pop(Tag.Orientation, None)
    if label := info.get("nclx_profile"):
        metadata.colour_chunks = colour.cicp_chunk(label["color_primaries"], label["transfer_characteristics"])
        with contextlib.suppress(ValueError):  # Few viewers know cICP yet, so a profile goes with it where one exists.
            metadata.profile = colour.as_profile(metadata, layout.colours == 1)
    others = [name.lower() for name in info.get("aux", {})]
    if b"tmap" in content[: int.from_bytes(content[:4])] or any("gainmap" in name for name in others):
        picture.notes.append(jpeg.GAIN_MAP)
    if info.get("depth_images") or any("gainmap" not in name for name in others):
        picture.notes.append("the depth map or mattes are left out")
    if len(container) > 1:
        picture.notes.append(f"only the main one of {len(container)} frames is used")
    elif any(brand in content[: int.from_bytes(content[:4])] for brand in (b"avis", b"msf1")):
        picture.notes.append("only the first of the animation's frames is used")
    return picture
