"""WebP, written losslessly."""

from __future__ import annotations

from typing import TYPE_CHECKING, BinaryIO

from PIL import WebPImagePlugin

from udke_jax.imagefiles.codecs import pillow
from udke_jax.imagefiles.metadata import captions, exif, resolution
from udke_jax.resources import check_size

if TYPE_CHECKING:
    from udke_jax.imagefiles.picture import Picture


def read(file: BinaryIO) -> Picture:
    start = file.read(30)
    if start[12:16] == b"VP8X" and len(start) == 30:  # Opening it makes room for the canvas, which may be huge.
        check_size(int.from_bytes(start[27:], "little") + 1, int.from_bytes(start[24:27], "little") + 1, 3)
    file.seek(0)
    picture = pillow.load(image := WebPImagePlugin.WebPImageFile(file))
    picture.note_frames(image.n_frames)
    return picture


def encode(picture: Picture) -> bytes:
    metadata, notes = picture.metadata, picture.notes
    fields = captions.move_to_exif(metadata.exif, metadata.text, metadata.iptc, "WebP", notes)
    sized = exif.with_resolution(fields, metadata.resolution)  # WebP has no other place for it.
    if sized is None:
        notes.append(resolution.lost("WebP"))
    labels = {"icc_profile": metadata.profile, "exif": exif.pack(sized or fields, notes), "xmp": metadata.xmp or b""}
    return pillow.save(picture.pixels, "WEBP", lossless=True, quality=25, method=1, **labels)
