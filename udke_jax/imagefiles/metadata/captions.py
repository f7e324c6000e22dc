"""Captions and credits outside EXIF and XMP: IPTC records, PNG's text and JPEG's comment."""

from __future__ import annotations

import io
import struct
from typing import TYPE_CHECKING

from PIL import TiffTags
from PIL.ExifTags import Base as Tag
from PIL.IptcImagePlugin import IptcImageFile

from udke_jax.imagefiles.metadata.exif import MAIN, Exif, Field

if TYPE_CHECKING:
    Records = dict[tuple[int, int], list[bytes]]

_ENCODING, _VERSION = (1, 90), (2, 0)
_PLACES = {26, 27, 90, 92, 95, 100, 101}
_OUTDATED = {125, 131, 200, 201, 202}  # The orientation and previews.
_LAST_STANDARD = 154  # Later numbers are programs' own.
_KEYWORDS = {
    *("title", "author", "artist", "description", "copyright", "creation time", "software", "disclaimer", "warning"),
    *("source", "comment", "caption"),
}
_OUTDATED_TEXT = ("raw profile type", "xml:com.adobe.xmp", "exif:", "tiff:", "jpeg:", "png:", "thumb::")
# The EXIF field that means the same, for formats that have no place of their own for these.
_IN_EXIF: dict[str | tuple[int, int], int] = {
    **dict.fromkeys(("description", "caption", "comment", (2, 120)), Tag.ImageDescription),
    **dict.fromkeys(("author", "artist", (2, 80)), Tag.Artist),
    **dict.fromkeys(("copyright", (2, 116)), Tag.Copyright),
    **dict.fromkeys(("title", (2, 5)), Tag.DocumentName),
    "software": Tag.Software,
    "source": Tag.Model,
}


def decode(content: bytes) -> str:
    """Text whose file does not name its encoding."""
    try:
        return content.rstrip(b"\0").decode()
    except UnicodeDecodeError:
        return content.rstrip(b"\0").decode("latin-1")


def parse_iptc(content: bytes | None, notes: list[str]) -> Records:
    records: Records = {}
    reader = IptcImageFile.__new__(IptcImageFile)  # Its constructor would insist on a picture.
    reader.fp = stream = io.BytesIO(content or b"")
    try:
        while (field := reader.field())[0]:
            records.setdefault(field[0], []).append(stream.read(field[1]))
    except (SyntaxError, OSError, IndexError, struct.error):
        notes.append("some of the IPTC data cannot be read, and is left out")
    return records


def pack_iptc(records: Records) -> bytes:
    def length(value: bytes) -> bytes:
        return struct.pack(">H", len(value)) if len(value) < 2**15 else struct.pack(">HI", 0x8004, len(value))

    return b"".join(bytes((0x1C, *key)) + length(value) + value for key in sorted(records) for value in records[key])


def carry_iptc(records: Records, private: bool) -> Records:
    def keeps(record: int, number: int) -> bool:
        harmless = number not in _PLACES and number <= _LAST_STANDARD
        return (record, number) == _ENCODING or (record == 2 and number not in _OUTDATED and (private or harmless))

    kept = {key: values for key, values in records.items() if keeps(*key)}
    return kept if kept.keys() - {_ENCODING, _VERSION} else {}


def carry_text(text: dict[str, str], private: bool) -> dict[str, str]:
    return {
        key: value
        for key, value in text.items()
        if key.lower() in _KEYWORDS or (private and not key.lower().startswith(_OUTDATED_TEXT))
    }


def move_to_exif(exif: Exif, text: dict[str, str], iptc: Records, name: str, notes: list[str]) -> Exif:
    """Put into EXIF what the format `name` has no other place for, and note what has no place there either."""
    entries: dict[str | tuple[int, int], str] = {key.lower(): value for key, value in text.items()}
    entries |= {key: "; ".join(map(decode, iptc[key])) for key in iptc if key not in (_ENCODING, _VERSION)}
    lost: dict[str, None] = {}
    for key, value in entries.items():
        if key in _IN_EXIF and not (exif.get(MAIN, _IN_EXIF[key]) or b"").strip(b"\0 "):
            exif = exif.with_fields(MAIN, {_IN_EXIF[key]: Field(TiffTags.ASCII, value.encode())})
        elif key not in _IN_EXIF or decode(exif.get(MAIN, _IN_EXIF[key])) != value:
            lost[f"the text '{key}'" if isinstance(key, str) else "some IPTC fields"] = None
    if lost:
        notes.append(f"{name} has no place for {', '.join(lost)}; left out")
    return exif
