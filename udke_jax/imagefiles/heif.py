"""HEIC and AVIF, which are only read. pillow-heif reads the container of both, but has no AV1 decoder."""

import contextlib
import io
import struct
from typing import BinaryIO

import imagecodecs
import numpy as np
import pillow_heif
from PIL import AvifImagePlugin
from PIL.ExifTags import Base as Tag

from udke_jax.imagefiles import colour, exif, formats
from udke_jax.imagefiles.picture import (
    GAIN_MAP,
    Layout,
    Metadata,
    Picture,
    Pixels,
    UnsupportedError,
    fill_depth,
    refuse_frames,
    unpremultiply,
    upright,
)
from udke_jax.resources import check_size


def read(file: BinaryIO, kind: formats.Format) -> list[Picture]:
    content = file.read()
    brands = content[: int.from_bytes(content[:4])]
    avif = kind is formats.AVIF
    if b"msf1" in brands and not avif:
        raise UnsupportedError("it is an animation; save its frames as single pictures, or as a TIFF's pages")
    try:
        container = pillow_heif.open_heif(content, convert_hdr_to_8bit=False, hdr_to_16bit=False)
        refuse_frames(len(container))
        image = container[container.primary_index]
        check_size(image.size[1], image.size[0], len(image.mode.partition(";")[0]))
        if avif:
            pixels = _decode_avif(content, image.size, grey=image.mode[0] in "LI", wide=image.info["bit_depth"] > 8)
        else:
            pixels = np.atleast_3d(np.array(image))
    except (RuntimeError, ValueError, SyntaxError) as error:
        if "Unsupported" in str(error) or "decoding plugin" in str(error):
            cause = " ".join(str(error).split())
            raise UnsupportedError(f"this kind of HEIF is not read ({cause}); convert it to PNG or TIFF") from error
        raise
    info = image.info
    layout = Layout.usual(pixels.shape[-1])
    metadata = Metadata(info.get("icc_profile"), xmp=info.get("xmp"))
    picture = Picture(fill_depth(pixels, info["bit_depth"]), layout, metadata)
    if image.premultiplied_alpha and not avif:
        unpremultiply(picture)
    exif.parse(picture, info.get("exif"))
    metadata.exif.pop(exif.ORIENTATION, None)  # The container's rotation has been applied, and EXIF's only repeats it.
    if label := info.get("nclx_profile"):
        metadata.colour_chunks = colour.cicp_chunk(label["color_primaries"], label["transfer_characteristics"])
        with contextlib.suppress(ValueError):  # Few viewers know cICP yet, so a profile goes with it where one exists.
            metadata.profile = colour.as_profile(metadata, layout.colours == 1)
    others = [name.lower() for name in info.get("aux", {})]
    if b"tmap" in brands or any("gainmap" in name for name in others):
        picture.notes.append(GAIN_MAP)
    if info.get("depth_images") or any("gainmap" not in name for name in others):
        picture.notes.append("the depth map or mattes are left out")
    return [picture]


def _decode_avif(content: bytes, size: tuple[int, int], grey: bool, wide: bool) -> Pixels:
    """With the container's crop, rotation and mirroring, which libavif leaves to its caller."""
    image = AvifImagePlugin.AvifImageFile(io.BytesIO(content))
    refuse_frames(image.n_frames)
    pixels = np.atleast_3d(imagecodecs.avif_decode(content) if wide else np.array(image))  # Pillow gives only 8 bits.
    turn = image.getexif().get(Tag.Orientation, 1)
    pixels = pixels[..., :1] if grey and pixels.shape[-1] == 3 else pixels
    width, height = size[::-1] if turn > 4 else size
    if pixels.shape[:2] != (height, width):
        across, per_x, down, per_y = struct.unpack_from(">iIiI", content, content.index(b"clap") + 20)
        top = (len(pixels) - height) / 2 + down / per_y
        left = (pixels.shape[1] - width) / 2 + across / per_x
        pixels = pixels[max(int(top), 0) :, max(int(left), 0) :][:height, :width]
    return upright(pixels, turn)
