"""GIF, which is only read: 256 colours cannot hold an enlargement."""

from __future__ import annotations

from typing import TYPE_CHECKING, BinaryIO

from udke_jax.io.codecs import vips

if TYPE_CHECKING:
    from udke_jax.io.picture import Admit, Picture


def read(file: BinaryIO, admit: Admit) -> Picture:
    content = file.read()
    if len(content) >= 10:  # libvips makes room for the frame as it reads the header.
        admit(int.from_bytes(content[8:10], "little"), int.from_bytes(content[6:8], "little"), 3)
    picture, header = vips.load("gifload", content, admit, fail_on="warning")
    picture.note_frames(header.get_n_pages())
    if comment := vips.field(header, "gif-comment"):
        picture.metadata.text["Comment"] = comment
    for mark, name in ((b"\x0bICCRGBG1012", "ICC profile"), (b"\x0bXMP DataXMP", "XMP data")):
        if mark in content:
            picture.notes.append(f"the GIF's {name} is left out")
    return picture
