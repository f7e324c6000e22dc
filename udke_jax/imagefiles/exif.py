"""Parsing and packing EXIF and IPTC.

`PIL.Image.Exif` guesses each field's type anew when it writes, which makes a signed exposure bias unsigned, and it
spoils text that is not ASCII. So Pillow's directories are used directly, and each field keeps its type.
"""

import io
import struct
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

from PIL import ExifTags, TiffTags
from PIL.ExifTags import Base as Tag
from PIL.IptcImagePlugin import IptcImageFile
from PIL.TiffImagePlugin import IFDRational, ImageFileDirectory_v2

from udke_jax.imagefiles.geometry import TIFF_UNITS, Resolution
from udke_jax.imagefiles.picture import Iptc, Metadata, Picture

MAIN, PHOTO, GPS, INTEROP = 0, 34665, 34853, 40965  # Each directory but the first goes by the tag that points to it.
ORIENTATION = MAIN, Tag.Orientation
PREFIX = b"Exif\0\0"
IPTC_FRAME = {(1, 90), (2, 0)}  # The encoding and the version, which say nothing of the picture.
_CHILDREN = {MAIN: (PHOTO, GPS), PHOTO: (INTEROP,)}
_FAULTS = (OSError, SyntaxError, ValueError, TypeError, LookupError, ArithmeticError, struct.error)
_WARNINGS_LOCK = threading.RLock()
# The field that means the same as a PNG keyword or an IPTC record, for formats that have no place for those.
_EQUIVALENTS: dict[str | tuple[int, int], int] = {
    **dict.fromkeys(("description", "caption", "comment", (2, 120)), Tag.ImageDescription),
    **dict.fromkeys(("author", "artist", (2, 80)), Tag.Artist),
    **dict.fromkeys(("copyright", (2, 116)), Tag.Copyright),
    **dict.fromkeys(("title", (2, 5)), Tag.DocumentName),
    "software": Tag.Software,
    "source": Tag.Model,
}


def value(metadata: Metadata, tag: int, directory: int = MAIN) -> Any:
    """A field's value, or None. Text is in bytes."""
    return metadata.exif.get((directory, tag), (0, None))[1]


def decode(content: bytes) -> str:
    """Text whose file does not name its encoding."""
    try:
        return content.rstrip(b"\0").decode()
    except UnicodeDecodeError:
        return content.rstrip(b"\0").decode("latin-1")


@contextmanager
def caught_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Pillow reports faulty metadata by warning. Pictures are read in threads, and the filters are global."""
    with _WARNINGS_LOCK, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def parse(picture: Picture, content: bytes | None) -> None:
    """Give the picture the fields of an EXIF block."""
    if content:
        read(picture, io.BytesIO(content.removeprefix(PREFIX).removeprefix(PREFIX)))


def read(picture: Picture, file: BinaryIO, offset: int | None = None, bigtiff: bool = False) -> None:
    """The same from a TIFF structure, starting at its first directory or at `offset`."""
    file.seek(0)
    head = file.read(8)
    metadata = picture.metadata
    metadata.big_endian = head.startswith(b"MM")
    head = head[:2] + (b"\0*" if metadata.big_endian else b"*\0") + head[4:]

    def load(name: int, at: int | None) -> None:
        directory = ImageFileDirectory_v2(head, group=name or None)
        directory._bigtiff = bigtiff  # Pillow tells this from the header only in one byte order.
        file.seek(directory.next if at is None else at)
        directory.load(file)
        for tag, found in directory.items():
            if tag not in _CHILDREN.get(name, ()):
                stored = found.encode("latin-1", "replace") if isinstance(found, str) else found
                metadata.exif[name, tag] = directory.tagtype[tag], stored
        for child in _CHILDREN.get(name, ()):
            if pointer := directory.get(child):
                load(child, pointer[0] if isinstance(pointer, tuple) else pointer)

    with caught_warnings() as caught:
        try:
            load(MAIN, offset)
            whole = all("Metadata Warning" in str(warning.message) for warning in caught)
        except _FAULTS:
            whole = False
    if not whole:
        picture.notes.append("some of the EXIF data cannot be read, and is left out")


def resolution(metadata: Metadata) -> Resolution | None:
    x = value(metadata, Tag.XResolution)
    y = value(metadata, Tag.YResolution) or x
    try:
        return Resolution.stated(float(x), float(y), TIFF_UNITS[value(metadata, Tag.ResolutionUnit) or 2])
    except _FAULTS:
        return None


def take_resolution(metadata: Metadata) -> bool:
    """Put the resolution into EXIF, and say whether that can hold it."""
    stored = metadata.resolution and metadata.resolution.for_tiff()
    if stored:
        metadata.exif[MAIN, Tag.XResolution] = TiffTags.RATIONAL, IFDRational(stored[0])
        metadata.exif[MAIN, Tag.YResolution] = TiffTags.RATIONAL, IFDRational(stored[1])
        metadata.exif[MAIN, Tag.ResolutionUnit] = TiffTags.SHORT, stored[2]
    return bool(stored)


def take_captions(picture: Picture, text: dict[str, str], iptc: Iptc, name: str) -> None:
    """Put into EXIF what the format `name` has no other place for, and note what has no place there either."""
    entries: dict[str | tuple[int, int], str] = {key.lower(): caption for key, caption in text.items()}
    entries |= {key: "; ".join(map(decode, iptc[key])) for key in iptc if key not in IPTC_FRAME}
    for key, caption in entries.items():
        tag = _EQUIVALENTS.get(key, 0)
        present = decode(value(picture.metadata, tag) or b"").strip()
        if tag and not present:
            picture.metadata.exif[MAIN, tag] = TiffTags.ASCII, caption.encode()
        elif present != caption.strip():
            lost = f"the text '{key}'" if isinstance(key, str) else "some IPTC fields"
            picture.notes.append(f"{name} has no place for {lost}; left out")


def pack(picture: Picture) -> bytes:
    """A TIFF structure without a picture, as PNG and WebP hold it. Empty if there are no fields."""
    head = b"MM\0*\0\0\0\x08" if picture.metadata.big_endian else b"II*\0\x08\0\0\0"
    return head + pack_directory(picture, MAIN, head, len(head)) if picture.metadata.exif else b""


def children(metadata: Metadata, name: int) -> list[int]:
    """The directories below this one that have any field."""
    return [child for child in _CHILDREN.get(name, ()) if any(key[0] == child for key in metadata.exif)]


def pack_directory(picture: Picture, name: int, head: bytes, offset: int) -> bytes:
    """One directory and those below it, to be placed at `offset` in a file that starts with `head`."""

    def build(fields: dict[int, tuple[int, Any]]) -> bytes:
        directory = ImageFileDirectory_v2(head, group=name or None)
        for tag, field in fields.items():
            directory.tagtype[tag], directory[tag] = field
        with caught_warnings():
            return directory.tobytes(offset)

    fields = {}
    for (owner, tag), field in picture.metadata.exif.items():
        try:
            if owner == name:
                build({tag: field})
                fields[tag] = field
        except _FAULTS:
            picture.notes.append(f"the malformed EXIF field {ExifTags.TAGS.get(tag, tag)} is left out")
    lower = children(picture.metadata, name)
    end = offset + len(build(fields | dict.fromkeys(lower, (TiffTags.LONG, 0))))
    below = b""
    for child in lower:
        fields[child] = TiffTags.LONG, end + len(below)
        below += pack_directory(picture, child, head, end + len(below))
    return build(fields) + below


def parse_iptc(picture: Picture, content: bytes | None) -> None:
    reader = IptcImageFile.__new__(IptcImageFile)  # Its constructor would insist on a picture.
    reader.fp = stream = io.BytesIO(content or b"")
    try:
        while (field := reader.field())[0]:
            picture.metadata.iptc.setdefault(field[0], []).append(stream.read(field[1]))
    except _FAULTS:
        picture.notes.append("some of the IPTC data cannot be read, and is left out")


def pack_iptc(records: Iptc) -> bytes:
    def length(entry: bytes) -> bytes:
        if len(entry) < 2**15:
            return struct.pack(">H", len(entry))
        return struct.pack(">HI", 0x8004, len(entry))

    return b"".join(bytes((0x1C, *key)) + length(entry) + entry for key in sorted(records) for entry in records[key])
