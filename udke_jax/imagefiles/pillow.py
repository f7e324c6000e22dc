"""JPEG, WebP, BMP and GIF, through Pillow.

Its plugins are called directly, since `Image.open` has a size limit of its own that can only be lifted globally.
"""

import contextlib
import io
import re
import struct
from typing import Any, BinaryIO

import numpy as np
from PIL import BmpImagePlugin, GifImagePlugin, Image, JpegImagePlugin, WebPImagePlugin

from udke_jax.imagefiles import colour, exif, formats
from udke_jax.imagefiles.geometry import UNHELD, Resolution
from udke_jax.imagefiles.picture import GAIN_MAP, Layout, Metadata, Picture, UnsupportedError, refuse_frames
from udke_jax.resources import check_size

_GAIN_MAP_MARKS = rb"ns\.adobe\.com/hdr-gain-map|urn:iso:std:iso:ts:21496|ns\.apple\.com/HDRGainMap"
_DEPTH_MARKS = rb"ns\.apple\.com/(pixeldatainfo|depthData)|ns\.google\.com/photos/(dd/)?1\.0/depthmap"
_JFIF_UNITS = {1: "inch", 2: "cm"}
_IPTC_RESOURCE = 0x0404
_SEGMENT = 65_490  # What one JPEG segment holds besides its heading.
# The start of a frame that has more than 8 bits, or a hierarchical or lossless arithmetic process.
_UNREAD_FRAME = rb"\xff([\xc0-\xc3\xc9\xca]..[^\x08]|[\xc5-\xc7\xcb\xcd-\xcf])"


def read(file: BinaryIO, kind: formats.Format) -> list[Picture]:
    readers = {"JPEG": _read_jpeg, "WebP": _read_webp, "BMP": _read_bmp, "GIF": _read_gif}
    return [readers[kind.name](file.read())]


def encode(picture: Picture, kind: formats.Format) -> bytes:
    return {"JPEG": _encode_jpeg, "WebP": _encode_webp, "BMP": _encode_bmp}[kind.name](picture)


def _load(image: Image.Image) -> Picture:
    """An opened file's picture as it is stored, not yet upright."""
    info = image.info
    mode = "RGBA" if image.has_transparency_data else {"1": "L", "L": "L", "CMYK": "CMYK"}.get(image.mode, "RGB")
    check_size(image.height, image.width, len(mode))
    pixels = np.atleast_3d(np.array(image if image.mode == mode else image.convert(mode)))
    layout = Layout(4) if mode == "CMYK" else Layout.usual(len(mode))
    picture = Picture(pixels, layout, Metadata(info.get("icc_profile") or None, xmp=info.get("xmp")))
    exif.parse(picture, info.get("exif"))
    if comment := info.get("comment"):
        picture.metadata.text["Comment"] = exif.decode(comment)
    return colour.from_cmyk(picture) if mode == "CMYK" else picture


def _save(picture: Picture, name: str, **options: Any) -> bytes:
    buffer = io.BytesIO()
    pixels = picture.pixels
    Image.fromarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels).save(buffer, name, **options)
    return buffer.getvalue()


def _read_jpeg(content: bytes) -> Picture:
    notes: list[str] = []
    image = _open_jpeg(content, notes)
    marks = {GAIN_MAP: _GAIN_MAP_MARKS, "the depth map or mattes are left out": _DEPTH_MARKS}
    auxiliary = [note for note, mark in marks.items() if re.search(mark, content)]
    # Further pictures of no stated type are those maps if the file has any, and else frames.
    types = [entry["Attribute"]["MPType"] for entry in (getattr(image, "mpinfo", None) or {}).get(0xB002, ())]
    frames = ["Multi" in name or ("Thumbnail" not in name and not auxiliary) for name in types[1:]]
    refuse_frames(1 + sum(frames))
    picture = _load(image)
    picture.notes += notes + auxiliary
    metadata = picture.metadata
    if re.search(rb"MotionPhoto|MicroVideo", metadata.xmp or b""):
        picture.notes.append("the motion photo's video is left out")
    steps = image.quantization.get(image.layer[0][3], ())
    if len(steps) == 64:
        picture.jpeg_table = np.reshape(steps, (8, 8)).astype(np.float32)
    x, y = image.info.get("jfif_density", (0, 0))
    jfif = Resolution.stated(x, y, _JFIF_UNITS.get(image.info.get("jfif_unit"), ""))
    metadata.resolution = _believed(jfif, exif.resolution(metadata))
    exif.parse_iptc(picture, image.info.get("photoshop", {}).get(_IPTC_RESOURCE))
    return picture


def _open_jpeg(content: bytes, notes: list[str]) -> Any:
    """Pillow refuses a file for one malformed segment of metadata, and calls a 12-bit one no JPEG at all."""
    with exif.caught_warnings():
        with contextlib.suppress(OSError, SyntaxError, ValueError, struct.error):
            return JpegImagePlugin.jpeg_factory(io.BytesIO(content))
        segments = [content[:2]]
        at = 2
        while re.match(rb"\xff[^\xda\xff]", content[at : at + 2]):
            segments.append(content[at : at + 2 + int.from_bytes(content[at + 2 : at + 4])])
            at += len(segments[-1])
            if re.match(_UNREAD_FRAME, segments[-1], re.DOTALL):
                raise UnsupportedError(
                    "this kind of JPEG is not read (over 8 bits, or hierarchical); convert it to TIFF"
                )
        for marker in range(0xE1, 0xEE):  # One kind goes, so that a sound profile or orientation stays.
            kept = [segment for segment in segments if segment[1] != marker]
            with contextlib.suppress(OSError, SyntaxError, ValueError, struct.error):
                image = JpegImagePlugin.jpeg_factory(io.BytesIO(b"".join([*kept, content[at:]])))
                notes.append(f"the metadata in APP{marker & 15} cannot be read, and is left out")
                return image
    raise ValueError("its header cannot be read")


def _believed(jfif: Resolution | None, in_exif: Resolution | None) -> Resolution | None:
    """Programs often update one of the two, and leave a default in the other."""
    if not jfif or not in_exif or not in_exif.unit:
        return jfif or in_exif
    ours = jfif.per("inch")
    if not ours:
        return in_exif if jfif.x == jfif.y else jfif
    theirs = in_exif.per("inch") or in_exif
    finer = abs(ours.x - theirs.x) < 1.3 and abs(ours.y - theirs.y) < 1.3  # JFIF has only whole numbers.
    return in_exif if finer or (ours.x in (72, 96) and theirs.x != 72) else jfif


def _encode_jpeg(picture: Picture) -> bytes:
    metadata = picture.metadata
    text = dict(metadata.text)
    comment = text.pop("Comment", "").encode()
    exif.take_captions(picture, text, {}, "JPEG")
    size = metadata.resolution
    density = size and size.whole("inch", 2**16 - 1)
    in_exif = size and size.unit and (metadata.exif or not density) and exif.take_resolution(metadata)
    if size and not density and not in_exif:
        picture.notes.append(f"JPEG {UNHELD}")

    def fitting(name: str, content: bytes) -> bytes:
        if len(content) <= _SEGMENT:
            return content
        picture.notes.append(f"the {name} is too long for JPEG; left out")
        return b""

    packed = fitting("EXIF data", exif.pack(picture))
    records = fitting("IPTC data", exif.pack_iptc(metadata.iptc))
    resource = b"Photoshop 3.0\x008BIM" + struct.pack(">HHI", _IPTC_RESOURCE, 0, len(records)) + records
    resource += bytes(len(records) % 2)
    content = _save(
        picture,
        "JPEG",
        quality=95,
        subsampling=0,
        icc_profile=metadata.profile,
        exif=packed and exif.PREFIX + packed,
        xmp=fitting("XMP data", metadata.xmp or b""),
        comment=fitting("comment", comment),
        extra=records and b"\xff\xed" + struct.pack(">H", len(resource) + 2) + resource,
    )
    if not density:
        return content
    # Into the JFIF segment, since Pillow's own option cannot give a shape without a size.
    return content[:13] + struct.pack(">BHH", density[2], *density[:2]) + content[18:]


def _read_webp(content: bytes) -> Picture:
    if content[12:16] == b"VP8X":  # Opening it makes room for the canvas, which may be huge.
        check_size(int.from_bytes(content[27:30], "little") + 1, int.from_bytes(content[24:27], "little") + 1, 3)
    image = WebPImagePlugin.WebPImageFile(io.BytesIO(content))
    refuse_frames(image.n_frames)
    return _load(image)


def _encode_webp(picture: Picture) -> bytes:
    metadata = picture.metadata
    exif.take_captions(picture, metadata.text, metadata.iptc, "WebP")
    if metadata.resolution and not exif.take_resolution(metadata):  # WebP has no other place for it.
        picture.notes.append(f"WebP {UNHELD}")
    labels = {"icc_profile": metadata.profile, "exif": exif.pack(picture), "xmp": metadata.xmp or b""}
    return _save(picture, "WEBP", lossless=True, quality=25, method=1, **labels)


def _read_bmp(content: bytes) -> Picture:
    try:
        image = BmpImagePlugin.BmpImageFile(io.BytesIO(content))
    except OSError as error:
        if "Unsupported" in str(error):
            raise UnsupportedError(f"this kind of BMP is not read ({error}); convert it to PNG") from error
        raise
    picture = _load(image)
    metadata = picture.metadata
    x, y = image.info.get("dpi", (0, 0))
    metadata.resolution = Resolution.stated(x, y, "inch")
    # Pillow passes over the colour fields of the longer headers.
    space = content[70:74][::-1] if content[14] >= 108 else None
    if space == b"MBED":
        offset, size = struct.unpack_from("<II", content, 126)
        metadata.profile = content[14 + offset :][:size] or None
    elif space == b"LINK":
        raise UnsupportedError("its colour profile is in another file; convert it to sRGB, or embed the profile")
    elif space == bytes(4):
        metadata.colour_chunks = colour.calibrated_chunks(np.frombuffer(content, "<u4", 12, 74).reshape(4, 3))
    return picture


def _encode_bmp(picture: Picture) -> bytes:
    metadata = picture.metadata
    dpi = (0.0, 0.0)  # Left to itself, Pillow would claim 96.
    if metadata.resolution:
        stored = metadata.resolution.whole("m", 2**31 - 1)
        if stored and stored[2]:
            dpi = (stored[0] * 0.0254, stored[1] * 0.0254)
        elif not stored or stored[0] != stored[1]:
            picture.notes.append(f"BMP {UNHELD}")
    if metadata.exif or metadata.xmp or metadata.iptc or metadata.text:
        picture.notes.append("BMP cannot hold metadata such as the date, camera and copyright (EXIF, XMP); left out")
    return _save(picture, "BMP", dpi=dpi)


def _read_gif(content: bytes) -> Picture:
    width, height = struct.unpack_from("<HH", content, 6)
    check_size(height, width, 3)  # Pillow may make room for the frame as it reads the header.
    image = GifImagePlugin.GifImageFile(io.BytesIO(content))
    refuse_frames(image.n_frames)
    picture = _load(image)
    blocks = io.BytesIO(content.partition(b"!\xff\x0bICCRGBG1012")[2])  # Pillow passes over the profile.
    picture.metadata.profile = b"".join(iter(lambda: blocks.read(int.from_bytes(blocks.read(1))), b"")) or None
    if b"\x0bXMP DataXMP" in content:
        picture.notes.append("the GIF's XMP data is left out")
    return picture
