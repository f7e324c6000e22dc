"""JPEG. libvips decodes it, since it notices truncation and converts CMYK by its profile; Pillow does the rest."""

from __future__ import annotations

import io
import re
import struct
from typing import TYPE_CHECKING, BinaryIO

import numpy as np
import pyvips
from PIL import JpegImagePlugin

from udke_jax.io.codecs import pillow, vips
from udke_jax.io.metadata import captions, exif, resolution
from udke_jax.io.metadata.resolution import Resolution
from udke_jax.io.picture import UnsupportedError

if TYPE_CHECKING:
    from udke_jax.io.picture import Admit, Picture

GAIN_MAP = "the HDR gain map is left out, so the result is the standard-range picture"
_GAIN_MAP_MARKS = re.compile(rb"ns\.adobe\.com/hdr-gain-map|urn:iso:std:iso:ts:21496|ns\.apple\.com/HDRGainMap")
_JFIF_UNITS = {0: "", 1: "inch", 2: "cm"}
_JFIF_DENSITY = slice(13, 18)
_IPTC_RESOURCE = 0x0404
_SEGMENT = 65_490  # What one segment holds besides its heading.


def read(file: BinaryIO, admit: Admit) -> Picture:
    content = file.read()
    try:
        picture, _ = vips.load("jpegload", content, admit)
    except pyvips.Error as error:
        if cause := re.search(r".*(data precision|JPEG process|arithmetic|not implemented|compile time).*", str(error)):
            raise UnsupportedError(f"this kind of JPEG is not read ({cause[0].strip()}); convert it to TIFF") from error
        raise
    metadata, notes = picture.metadata, picture.notes
    if has_gain_map := bool(_GAIN_MAP_MARKS.search(content)):
        notes.append(GAIN_MAP)
    for marks, name in ((rb"MotionPhoto|MicroVideo", "motion photo's video"), (rb"depthmap", "depth map")):
        if re.search(marks, metadata.xmp or b""):
            notes.append(f"the {name} is left out")
    try:
        with exif.caught_warnings():
            header = JpegImagePlugin.jpeg_factory(io.BytesIO(content))
    except (OSError, SyntaxError, ValueError, struct.error):  # Pillow is stricter; the pixels did decode.
        notes.append("some of the metadata cannot be read, and is left out")
        return picture
    info = header.info
    if header.layer and len(steps := header.quantization.get(header.layer[0][3], ())) == 64:
        picture.jpeg_table = np.reshape(steps, (8, 8)).astype(np.float32)
    x, y = info.get("jfif_density", (0, 0))
    stated = Resolution.stated(x, y, _JFIF_UNITS.get(info.get("jfif_unit", 0), ""))
    metadata.resolution = _believed(stated, exif.resolution(metadata.exif))
    metadata.iptc = captions.parse_iptc(info.get("photoshop", {}).get(_IPTC_RESOURCE), notes)
    if comment := info.get("comment"):
        metadata.text["Comment"] = captions.decode(comment)
    entries = (getattr(header, "mpinfo", None) or {}).get(0xB002, ())
    picture.note_frames(sum("Thumbnail" not in entry["Attribute"]["MPType"] for entry in entries) - has_gain_map)
    return picture


def _believed(jfif: Resolution | None, in_exif: Resolution | None) -> Resolution | None:
    """Programs often update one of the two, and leave a default in the other."""
    if not jfif or not in_exif or not in_exif.unit:
        return jfif or in_exif
    if not (ours := jfif.per("inch")):
        return in_exif if jfif.x == jfif.y else jfif
    theirs = in_exif.per("inch") or in_exif
    finer = abs(ours.x - theirs.x) < 1.3 and abs(ours.y - theirs.y) < 1.3  # JFIF has only whole numbers.
    return in_exif if finer or (ours.x in (72, 96) and theirs.x != 72) else jfif


def encode(picture: Picture) -> bytes:
    metadata, notes, text = picture.metadata, picture.notes, dict(picture.metadata.text)
    comment = text.pop("Comment", "").encode()
    fields = captions.move_to_exif(metadata.exif, text, {}, "JPEG", notes)
    density = None
    if size := metadata.resolution:
        density = size.whole("inch", 2**16 - 1)
        exact = exif.with_resolution(fields, size) if size.unit else None
        fields = exact if exact and (fields or not density) else fields
        if not density and not exact:
            notes.append(resolution.lost("JPEG"))

    def fitting(name: str, content: bytes) -> bytes:
        if len(content) > _SEGMENT:
            notes.append(f"the {name} is too long for JPEG; left out")
        return content if len(content) <= _SEGMENT else b""

    packed = fitting("EXIF data", exif.pack(fields, notes))
    content = pillow.save(
        picture.pixels,
        "JPEG",
        quality=95,
        subsampling=0,
        icc_profile=metadata.profile,
        exif=packed and exif.PREFIX + packed,
        xmp=fitting("XMP data", metadata.xmp or b""),
        comment=fitting("comment", comment),
        extra=_iptc_segment(fitting("IPTC data", captions.pack_iptc(metadata.iptc))),
    )
    if not density:
        return content
    # Pillow's own option cannot give a shape without a size.
    stored = struct.pack(">BHH", density[2], *density[:2])
    return content[: _JFIF_DENSITY.start] + stored + content[_JFIF_DENSITY.stop :]


def _iptc_segment(records: bytes) -> bytes:
    body = b"Photoshop 3.0\x008BIM" + struct.pack(">HHI", _IPTC_RESOURCE, 0, len(records)) + records
    body += bytes(len(records) % 2)
    return b"\xff\xed" + struct.pack(">H", len(body) + 2) + body if records else b""
