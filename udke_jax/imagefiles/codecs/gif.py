"""GIF, which is only read: 256 colours cannot hold an enlargement."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING, BinaryIO

from PIL import GifImagePlugin

from udke_jax.imagefiles.codecs import pillow
from udke_jax.imagefiles.metadata import captions
from udke_jax.resources import check_size

if TYPE_CHECKING:
    from udke_jax.imagefiles.picture import Picture


def read(file: BinaryIO) -> Picture:
    content = file.read()
    if len(content) >= 10:  # Pillow may make room for the frame as it reads the header.
        check_size(int.from_bytes(content[8:10], "little"), int.from_bytes(content[6:8], "little"), 3)
    picture = pillow.load(image := GifImagePlugin.GifImageFile(io.BytesIO(content)))
    if comment := image.info.get("comment"):
        picture.metadata.text["Comment"] = captions.decode(comment)
    picture.note_frames(image.n_frames)
    for mark, name in ((b"\x0bICCRGBG1012", "ICC profile"), (b"\x0bXMP DataXMP", "XMP data")):
        if mark in content:
            picture.notes.append(f"the GIF's {name} is left out")
    return picture
