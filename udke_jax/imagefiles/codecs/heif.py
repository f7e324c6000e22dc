"""HEIC and AVIF, which are only read. pillow-heif reads the container of both, but has no AV1 decoder."""

from __future__ import annotations

import contextlib
import io
import struct
from typing import TYPE_CHECKING, BinaryIO

import imagecodecs
import numpy as np
import pillow_heif
from PIL import AvifImagePlugin
from PIL.ExifTags import Base as Tag

from udke_jax.imagefiles import formats
from udke_jax.imagefiles.codecs import jpeg
from udke_jax.imagefiles.metadata import colour, exif
from udke_jax.imagefiles.metadata.record import Metadata
from udke_jax.imagefiles.picture import Layout, Picture, UnsupportedError, fill_depth, unpremultiply, upright
from udke_jax.resources import check_size

if TYPE_CHECKING:
    from jaxtyping import Shaped


def read(file: BinaryIO) -> Picture:
    content = file.read()
    avif = formats.recognise(content[: formats.HEADER]) is formats.AVIF
    try:
        container = pillow_heif.open_heif(content, convert_hdr_to_8bit=False, hdr_to_16bit=False)
        image = container[container.primary_index]
        check_size(image.size[1], image.size[0], len(image.mode.partition(";")[0]))
        if avif:
            pixels = _decode_avif(content, image.size, grey=image.mode[0] in "LI", deep=image.info["bit_depth"] > 8)
        else:
            pixels = np.atleast_3d(np.array(image))
    except (RuntimeError, ValueError, SyntaxError) as error:
        if "Unsupported" in str(error) or "decoding plugin" in str(error):
            cause = " ".join(str(error).split())
            raise UnsupportedError(f"this kind of HEIF is not read ({cause}); convert it to PNG or TIFF") from error
        raise
    info, layout = image.info, Layout.usual(pixels.shape[-1])
    pixels = fill_depth(pixels, info["bit_depth"])
    picture = Picture(unpremultiply(pixels, layout) if image.premultiplied_alpha and not avif else pixels, layout)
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


def _decode_avif(content: bytes, size: tuple[int, int], grey: bool, deep: bool) -> Shaped[np.ndarray, "h w c"]:
    """With the container's crop, rotation and mirroring, which libavif leaves to its caller."""
    image = AvifImagePlugin.AvifImageFile(io.BytesIO(content))
    if deep:  # Pillow would give 8 bits. imagecodecs crashes if it is asked for one frame of several.
        check_size(image.height, image.width, 4 * image.n_frames)
        pixels = imagecodecs.avif_decode(content)[0 if image.n_frames > 1 else ...]
    else:
        pixels = np.array(image)
    pixels, turn = np.atleast_3d(pixels), image.getexif().get(Tag.Orientation, 1)
    pixels = pixels[..., :1] if grey and pixels.shape[-1] == 3 else pixels
    width, height = size[::-1] if turn > 4 else size
    if pixels.shape[:2] != (height, width):
        across, per_x, down, per_y = struct.unpack_from(">iIiI", content, content.index(b"clap") + 20)
        top, left = (len(pixels) - height) / 2 + down / per_y, (pixels.shape[1] - width) / 2 + across / per_x
        pixels = pixels[max(int(top), 0) :, max(int(left), 0) :][:height, :width]
    return upright(pixels, turn)
