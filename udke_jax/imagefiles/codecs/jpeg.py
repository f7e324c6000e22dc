"""JPEG, through Pillow."""

from __future__ import annotations

import io
import re
import struct
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
from PIL import JpegImagePlugin

from udke_jax.imagefiles.codecs import pillow
from udke_jax.imagefiles.metadata import captions, exif, resolution
from udke_jax.imagefiles.metadata.resolution import Resolution
from udke_jax.imagefiles.picture import UnsupportedError

if TYPE_CHECKING:
    from udke_jax.imagefiles.picture import Picture


GAIN_MAP = "the HDR gain map is left out, so the result is the standard-range picture"
_GAIN_MAP_MARKS = re.compile(rb"ns\.adobe\.com/hdr-gain-map|urn:iso:std:iso:ts:21496|ns\.apple\.com/HDRGainMap")
_JFIF_UNITS = {0: "", 1: "inch", 2: "cm"}
_JFIF_DENSITY = slice(13, 18)
_IPTC_RESOURCE = 0x0404
_READ_FRAMES = (0xC0, 0xC1, 0xC2, 0xC3, 0xC9, 0xCA)  # The markers of the coding processes that libjpeg-turbo has.
_FRAMES = (*_READ_FRAMES, 0xC5, 0xC6, 0xC7, 0xCB, 0xCD, 0xCE, 0xCF)
_SEGMENT = 65_490  # What one segment holds besides its heading.


def read(file: BinaryIO) -> Picture:
    content = file.read()
    header, bare = _open(content)
    picture = pillow.load(header)
    metadata, notes = picture.metadata, picture.notes
    if has_gain_map := bool(_GAIN_MAP_MARKS.search(content)):
        notes.append(GAIN_MAP)
    for marks, name in ((rb"MotionPhoto|MicroVideo", "motion photo's video"), (rb"depthmap", "depth map")):
        if re.search(marks, metadata.xmp or b""):
            notes.append(f"the {name} is left out")
    if bare:
        notes.append("the metadata cannot be read, and is left out")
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


def _open(content: bytes) -> tuple[Any, bool]:
    """Pillow's image, and whether it lacks the metadata, about which Pillow is stricter than about the pixels."""
    at, kept = 2, [content[:2]]
    while at + 4 < len(content) and content[at] == 0xFF and (marker := content[at + 1]) not in (0xDA, 0xFF):
        segment = content[at : at + 2 + int.from_bytes(content[at + 2 : at + 4])]
        if marker in _FRAMES and len(segment) > 4 and (segment[4] != 8 or marker not in _READ_FRAMES):
            kind = f"{segment[4]} bits" if segment[4] != 8 else f"process {marker & 15}"
            raise UnsupportedError(f"this kind of JPEG is not read ({kind}); convert it to TIFF")
        if not 0xE1 <= marker <= 0xED:
            kept.append(segment)
        at += len(segment)
    with exif.caught_warnings():
        try:
            return JpegImagePlugin.jpeg_factory(io.BytesIO(content)), False
        except (OSError, SyntaxError, ValueError, struct.error):
            return JpegImagePlugin.jpeg_factory(io.BytesIO(b"".join([*kept, content[at:]]))), True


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
