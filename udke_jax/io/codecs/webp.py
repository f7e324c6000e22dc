"""WebP, written losslessly."""

from __future__ import annotations

from typing import TYPE_CHECKING, BinaryIO

from udke_jax.io.codecs import pillow, vips
from udke_jax.io.metadata import captions, exif, resolution

if TYPE_CHECKING:
    from udke_jax.io.picture import Admit, Picture


def read(file: BinaryIO, admit: Admit) -> Picture:
    picture, header = vips.load("webpload", file.read(), admit)
    picture.note_frames(header.get_n_pages())
    return picture


def encode(picture: Picture) -> bytes:
    metadata, notes = picture.metadata, picture.notes
    fields = captions.move_to_exif(metadata.exif, metadata.text, metadata.iptc, "WebP", notes)
    sized = exif.with_resolution(fields, metadata.resolution)  # WebP has no other place for it.
    if sized is None:
        notes.append(resolution.lost("WebP"))
    labels = {"icc_profile": metadata.profile, "exif": exif.pack(sized or fields, notes), "xmp": metadata.xmp or b""}
    return pillow.save(picture.pixels, "WEBP", lossless=True, quality=25, method=1, **labels)
