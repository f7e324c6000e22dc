"""EXIF: Pillow parses and packs the directories, and each field keeps the type that it came with."""

from __future__ import annotations

import dataclasses
import io
import struct
import threading
import warnings
from contextlib import contextmanager
from importlib import import_module
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

from PIL import ExifTags, TiffTags
from PIL.ExifTags import Base as Tag

from udke_jax.imagefiles.metadata.resolution import TIFF_UNITS, Resolution

if TYPE_CHECKING:
    from collections.abc import Iterator


MAIN, PHOTO, GPS, INTEROP = 0, 34665, 34853, 40965  # Each directory but the first goes by the tag that points to it.
PREFIX = b"Exif\0\0"
_CHILDREN = {MAIN: (PHOTO, GPS), PHOTO: (INTEROP,)}
_FAULTS = (OSError, SyntaxError, ValueError, TypeError, KeyError, OverflowError, ZeroDivisionError, struct.error)
_WARNINGS_LOCK = threading.RLock()

# The main directory also describes how the old pixels were stored, so only these are taken from it.
_DESCRIPTIVE = {
    *(Tag.DocumentName, Tag.ImageDescription, Tag.Make, Tag.Model, Tag.PageName, Tag.Software, Tag.DateTime),
    *(Tag.Artist, Tag.Copyright, Tag.Rating, Tag.RatingPercent, Tag.DateTimeOriginal),
    *(Tag.XPTitle, Tag.XPComment, Tag.XPAuthor, Tag.XPKeywords, Tag.XPSubject),
}
_PRIVATE_MAIN = {Tag.HostComputer, Tag.CameraSerialNumber}
# Makers hide serial numbers and positions in their note.
_PRIVATE = {Tag.MakerNote, Tag.ImageUniqueID, Tag.CameraOwnerName, Tag.BodySerialNumber, Tag.LensSerialNumber}
_CREDITS = range(0xA436, 0xA43D)  # EXIF 3's title, photographer and editors, which Pillow has no names for.
_OUTDATED = {
    *(Tag.SubjectLocation, 0x9214, Tag.FocalPlaneXResolution, Tag.FocalPlaneYResolution, Tag.FocalPlaneResolutionUnit),
    *(Tag.CompressedBitsPerPixel, Tag.CFAPattern, Tag.RelatedImageWidth, Tag.RelatedImageLength),
}


class Field(NamedTuple):
    type: int
    value: Any


@dataclasses.dataclass
class Exif:
    directories: dict[int, dict[int, Field]] = dataclasses.field(default_factory=dict)
    order: str = "<"  # Kept, because comments in UTF-16 and makers' notes are opaque bytes in this order.

    def __bool__(self) -> bool:
        return any(self.directories.values())

    def get(self, directory: int, tag: int) -> Any:
        field = self.directories.get(directory, {}).get(tag)
        return field and field.value

    def with_fields(self, directory: int, fields: dict[int, Field]) -> Exif:
        return Exif(self.directories | {directory: self.directories.get(directory, {}) | fields}, self.order)


@contextmanager
def caught_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Pillow reports faulty metadata by warning. Pictures are read in threads, and the filters are global."""
    with _WARNINGS_LOCK, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def parse(content: bytes | None, notes: list[str]) -> Exif:
    return read(io.BytesIO(content.removeprefix(PREFIX).removeprefix(PREFIX)), notes) if content else Exif()


def read(file: BinaryIO, notes: list[str], offset: int | None = None, big: bool = False) -> Exif:
    """From a TIFF structure, starting at its first directory or at `offset`. `big` says that it is a BigTIFF."""
    file.seek(0)
    head = file.read(8)
    head = head[:2] + (b"\0*" if head.startswith(b"MM") else b"*\0") + head[4:]
    exif = Exif(order=">" if head.startswith(b"MM") else "<")

    def load(name: int, at: int | None) -> None:
        directory = _pillow().ImageFileDirectory_v2(head, group=name or None)
        directory._bigtiff = big  # Pillow tells this from the header only in one byte order.
        file.seek(directory.next if at is None else at)
        directory.load(file)
        fields = exif.directories[name] = {}
        for tag in directory:
            value, kind = directory[tag], directory.tagtype[tag]
            # Pillow reads text as Latin-1 but writes it as ASCII, which would spoil every accent and copyright sign.
            fields[tag] = Field(kind, value.encode("latin-1", "replace") if isinstance(value, str) else value)
        for child in _CHILDREN.get(name, ()):
            if (pointer := fields.pop(child, None)) and pointer.value:
                load(child, pointer.value[0] if isinstance(pointer.value, tuple) else pointer.value)

    with caught_warnings() as caught:
        try:
            load(MAIN, offset)
            whole = not any("Metadata Warning" not in str(warning.message) for warning in caught)
        except _FAULTS:
            whole = False
    if not whole:
        notes.append("some of the EXIF data cannot be read, and is left out")
    return exif


def resolution(exif: Exif) -> Resolution | None:
    x, y, unit = (exif.get(MAIN, tag) for tag in (Tag.XResolution, Tag.YResolution, Tag.ResolutionUnit))
    try:
        return Resolution.stated(float(x), float(x if y is None else y), TIFF_UNITS[unit or 2])
    except _FAULTS:
        return None


def with_resolution(exif: Exif, value: Resolution | None) -> Exif | None:
    """None if EXIF cannot hold it."""
    if value is None or (stored := value.for_tiff()) is None:
        return exif if value is None else None
    x, y = (Field(TiffTags.RATIONAL, _pillow().IFDRational(n.numerator, n.denominator)) for n in stored[:2])
    unit = Field(TiffTags.SHORT, stored[2])
    return exif.with_fields(MAIN, {Tag.XResolution: x, Tag.YResolution: y, Tag.ResolutionUnit: unit})


def carry(exif: Exif, shape: tuple[int, int], private: bool) -> Exif:
    """The fields that are true of an upright picture of this shape. Without `private`, only known harmless ones."""

    def keeps(directory: int, tag: int) -> bool:
        if directory == MAIN:
            return tag in _DESCRIPTIVE or (private and tag in _PRIVATE_MAIN)
        if directory == GPS:
            return private
        known = tag in ExifTags.TAGS or tag in _CREDITS or (directory, tag) == (INTEROP, 2)
        return tag not in _OUTDATED and (private or (known and tag not in _PRIVATE | _PRIVATE_MAIN))

    kept = {
        name: {tag: field for tag, field in fields.items() if keeps(name, tag)}
        for name, fields in exif.directories.items()
    }
    for tag, size in zip((Tag.ExifImageHeight, Tag.ExifImageWidth), shape, strict=True):
        if tag in kept.get(PHOTO, {}):
            kept[PHOTO][tag] = Field(TiffTags.LONG, size)
    return Exif(kept, exif.order)


def pack(exif: Exif, notes: list[str]) -> bytes:
    """A TIFF structure without a picture, as PNG and WebP hold it. Empty if there are no fields."""
    head = b"II*\0\x08\0\0\0" if exif.order == "<" else b"MM\0*\0\0\0\x08"
    return head + pack_directory(exif, MAIN, head, len(head), notes) if exif else b""


def pack_directory(exif: Exif, name: int, head: bytes, offset: int, notes: list[str]) -> bytes:
    """One directory and those below it, to be placed at `offset` in a file that starts with `head`."""

    def build(fields: dict[int, Field]) -> bytes:
        directory = _pillow().ImageFileDirectory_v2(head, group=name or None)
        for tag, field in fields.items():
            directory.tagtype[tag] = field.type
            directory[tag] = field.value
        with caught_warnings():
            return directory.tobytes(offset)

    fields = {}
    for tag, field in exif.directories.get(name, {}).items():
        try:
            build({tag: field})
            fields[tag] = field
        except _FAULTS:
            notes.append(f"the malformed EXIF field {ExifTags.TAGS.get(tag, tag)} is left out")
    children = [child for child in _CHILDREN.get(name, ()) if exif.directories.get(child)]
    end, below = offset + len(build(fields | dict.fromkeys(children, Field(TiffTags.LONG, 0)))), b""
    for child in children:
        fields[child] = Field(TiffTags.LONG, end + len(below))
        below += pack_directory(exif, child, head, end + len(below), notes)
    return build(fields) + below


def _pillow() -> Any:
    """On first use, since a picture that is only an array needs no codec."""
    return import_module("PIL.TiffImagePlugin")
