"""Which of a picture's metadata its enlargement gets: nothing that has become false, and by default nothing private."""

import dataclasses
import re
from collections.abc import Iterator
from typing import Any
from xml.parsers.expat import ExpatError

from defusedxml import minidom
from PIL import ExifTags, TiffTags

from udke_jax.imagefiles import exif, geometry
from udke_jax.imagefiles.picture import Exif, Iptc, Metadata
from udke_jax.resampling import Grid

# The names of EXIF fields, XMP properties and GDAL items. Makers hide serial numbers and positions in their note.
_PRIVATE = re.compile(
    "GPS|Location|Serial|OwnerName|UniqueID|MakerNote|HostComputer|Ancestors"
    "|^(City|State|Country|CountryCode|coverage)$",
    re.IGNORECASE,
)
_OUTDATED = re.compile(
    "Orientation|(Related)?Image(Width|Length|Height|Region)|Pixel[XY]Dimension|(FocalPlane)?([XY]Resolution"
    "|ResolutionUnit)|Thumbnails|Subject(Area|Location)|BitsPerSample|Compression|PhotometricInterpretation"
    "|SamplesPerPixel|PlanarConfiguration|YCbCr.*|NativeDigest|LegacyIPTCDigest|ColorMode|ICCProfile|format"
    "|CompressedBitsPerPixel|CFAPattern"
)
# A caption that a program filled: JSON or XML, which may hold anything, or a position with its name.
_RECORD = re.compile(
    r"^\W*?(\{\s*[\"']|<[\w?!][^<>]*>\s*<|<\w[^<>]*=|\[\s*[-\d.]+\s*,)"
    r"|(?<![a-z])(gps\w{0,20}|geo|lat(itude)?|lon(g|gitude)?|lng|location|position|coord\w{0,9})\W{0,4}"
    r"([NSEW]\W{0,2})?\d+[.,°]"
    r"|\{\s*\"[^\"]*\"\s*:",
    re.IGNORECASE,
)

# EXIF's main directory also describes how the old pixels were stored, so only these are taken from it.
_DESCRIPTIVE_FIELDS = re.compile(
    "DocumentName|ImageDescription|Make|Model|PageName|Software|DateTime(Original)?|Artist|Copyright|Rating(Percent)?"
    "|XP.*|HostComputer|CameraSerialNumber"
)
_CREDITS = range(0xA436, 0xA43D)  # EXIF 3's title, photographer and editors, which Pillow has no names for.
_SUBJECT_AREA = 0x9214

_PANORAMA = "http://ns.google.com/photos/1.0/panorama/"
_SYNTAX = re.compile(r"|adobe:ns:meta/|http://www\.w3\.org/(1999/02/22-rdf-syntax-ns#|2000/xmlns/|XML/1998/namespace)")
# Makers' own XMP namespaces hold positions and serial numbers under any name, so only these count as harmless.
_DESCRIPTIVE_SPACES = re.compile(
    r"http://(purl\.org/dc/elements/1\.1/|creativecommons\.org/ns#|ns\.useplus\.org/ldf/xmp/1\.0/|cipa\.jp/exif/1\.0/"
    r"|ns\.adobe\.com/(xap|photoshop|tiff|exif|lightroom)/1\.0/(rights/|aux/)?|ns\.google\.com/photos/1\.0/panorama/"
    r"|iptc\.org/std/(Iptc4xmpCore/1\.0/xmlns/|Iptc4xmpExt/2008-02-29/))"
)
# Gain maps, depth maps, videos and face regions that the output lacks, and edits that would be applied again.
_OUTDATED_SPACES = re.compile(
    r"gain-?map|camera-raw-settings|darktable|/xmp/note/|/regions/|ns\.microsoft\.com/photo/1\.2/"
    r"|ns\.google\.com/photos/(dd/|1\.0/(container|camera|depthmap|image)/)",
    re.IGNORECASE,
)

_IPTC_PLACES = {26, 27, 90, 92, 95, 100, 101}
_IPTC_OUTDATED = {125, 131, 200, 201, 202}  # The orientation and previews.
_IPTC_LAST = 154  # Later numbers are programs' own.
_KEYWORDS = re.compile(
    "(?i)title|author|artist|description|copyright|creation time|software|disclaimer|warning|source|comment|caption"
)
_OUTDATED_KEYWORDS = re.compile(r"(?i)raw profile type|xml:com\.adobe\.xmp|exif:|tiff:|jpeg:|png:|thumb::")


def transfer(source: Metadata, grid: Grid, keep: str, notes: list[str]) -> Metadata:
    """What is true of the picture on `grid`. `keep` is "safe", "all" or "none", as `--metadata` takes it."""
    if keep not in ("safe", "all", "none"):
        raise ValueError(f"metadata is {keep!r}, but must be 'safe', 'all' or 'none'")
    # Without the rest the samples would look different or mean something else, so every choice keeps it.
    kept = dataclasses.replace(source, geotiff={}, gdal="", exif={}, xmp=None, iptc={}, text={})
    _rescale(kept, grid)
    if keep == "none":
        kept.imagej.pop("Labels", None)
        if source.geotiff or source.gdal:
            notes.append("the georeferencing and GDAL's metadata are left out, as --metadata none asks")
        return kept

    private = keep == "all"

    def keeps_text(text: Any) -> bool:
        if isinstance(text, bytes):  # It may be in UTF-16, after the name of its encoding.
            text = re.sub("^(ASCII|UNICODE)", "", exif.decode(text).replace("\0", ""))
        if private or not isinstance(text, str) or not _RECORD.search(text):
            return True
        notes.append("a caption that holds a program's data or a position is left out; --metadata all keeps it")
        return False

    def keeps_item(item: re.Match[str]) -> str:
        """GDAL copies EXIF into its items, and would trust the old picture's statistics."""
        harmless = private or not _PRIVATE.search(item[1])
        return item[0] if harmless and not item[1].startswith("STATISTICS_") and keeps_text(item[2]) else ""

    if not private and any(directory == exif.GPS and tag for directory, tag in source.exif):  # Tag 0 is a version.
        notes.append("the GPS location is left out; --metadata all keeps it")
    if source.geotiff:
        kept.geotiff = georeference(geometry.move_geotiff, source.geotiff, source, grid, "its GeoTIFF tags")
    kept.gdal = re.sub(r'<Item name="([^"<]*)"[^<>]*>([^<]*)</Item>', keeps_item, source.gdal)
    kept.exif = {key: field for key, field in _exif(source.exif, grid, private).items() if keeps_text(field[1])}
    kept.iptc = {key: entries for key, entries in _iptc(source.iptc, private).items() if all(map(keeps_text, entries))}
    for key, text in source.text.items():
        if (_KEYWORDS.fullmatch(key) or (private and not _OUTDATED_KEYWORDS.match(key))) and keeps_text(text):
            kept.text[key] = text
    try:
        kept.xmp = source.xmp and _xmp(source.xmp, grid, private, keeps_text)
    except (ExpatError, ValueError, LookupError, RecursionError):
        notes.append("the XMP data cannot be read, and is left out")
    return kept


def georeference(move: Any, stated: Any, source: Metadata, grid: Grid, name: str) -> Any:
    """`move(stated, grid)`, for GeoTIFF tags or a world file, or a refusal where the map would lose its place."""
    advice = "mend it, or pass --metadata none to do without"
    if source.turned:
        raise ValueError(f"the georeferencing in {name} is at odds with the orientation tag; {advice}")
    try:
        return move(stated, grid)
    except ValueError as error:
        raise ValueError(f"the georeferencing in {name} is malformed ({error}); {advice}") from error


def _rescale(metadata: Metadata, grid: Grid) -> None:
    """Whatever is counted in pixels."""
    if old := metadata.resolution:
        metadata.resolution = geometry.Resolution(old.x / grid.columns.step, old.y / grid.rows.step, old.unit)
    imagej = metadata.imagej = dict(metadata.imagej)
    ome = metadata.ome = metadata.ome and dict(metadata.ome)
    for axis, origin, size in ((grid.columns, "xorigin", "PhysicalSizeX"), (grid.rows, "yorigin", "PhysicalSizeY")):
        if isinstance(imagej.get(origin), int | float):
            imagej[origin] = (imagej[origin] - axis.start) / axis.step
        if ome and size in ome:
            ome[size] = float(ome[size]) * axis.step


def _exif(fields: Exif, grid: Grid, private: bool) -> Exif:
    """Unless `private` ones are wanted too, only fields that are known to be harmless."""
    kept = {}
    sizes = {"ExifImageHeight": grid.rows.size, "ExifImageWidth": grid.columns.size}
    for (directory, tag), field in fields.items():
        name = ExifTags.TAGS.get(tag, "")
        known = name or tag in _CREDITS or (directory, tag) == (exif.INTEROP, 2)
        harmless = known and directory != exif.GPS and not _PRIVATE.search(name)
        outdated = _OUTDATED.fullmatch(name) or tag == _SUBJECT_AREA
        if (private or harmless) and not outdated and (directory != exif.MAIN or _DESCRIPTIVE_FIELDS.fullmatch(name)):
            kept[directory, tag] = (TiffTags.LONG, sizes[name]) if name in sizes else field
    return kept


def _iptc(records: Iptc, private: bool) -> Iptc:
    def keeps(record: int, number: int) -> bool:
        harmless = number not in _IPTC_PLACES and number <= _IPTC_LAST
        return (record, number) in exif.IPTC_FRAME or (
            record == 2 and number not in _IPTC_OUTDATED and (private or harmless)
        )

    kept = {key: entries for key, entries in records.items() if keeps(*key)}
    return kept if kept.keys() - exif.IPTC_FRAME else {}


def _xmp(packet: bytes, grid: Grid, private: bool, keeps_text: Any) -> bytes | None:
    """The packet for the output, or None if nothing is left of it."""
    root = minidom.parseString(packet.strip(b"\0 \r\n\t")).documentElement
    for node in list(_properties(root)):
        space = node.namespaceURI or ""
        name = node.localName
        outdated = _OUTDATED_SPACES.search(space) or _OUTDATED.fullmatch(name)
        harmless = _DESCRIPTIVE_SPACES.fullmatch(space) and not _PRIVATE.search(name)
        if outdated or not (private or harmless) or not all(map(keeps_text, _texts(node))):
            if node.nodeType == node.ATTRIBUTE_NODE:
                node.ownerElement.removeAttributeNode(node)
            else:
                node.parentNode.removeChild(node)
        elif space == _PANORAMA and name.endswith("Pixels"):
            _move_panorama(node, grid)
    if not any(_properties(root)):
        return None
    for element in [root, *root.getElementsByTagName("*")]:  # Some readers take the mere name for a gain map.
        for attribute in list(element.attributes.values()):
            if attribute.prefix == "xmlns" and _OUTDATED_SPACES.search(attribute.value):
                element.removeAttributeNode(attribute)
    return f'<?xpacket begin="\ufeff" id="W5M0MpCehiHzreSzNTczkc9d"?>{root.toxml()}<?xpacket end="w"?>'.encode()


def _properties(element: Any) -> Iterator[Any]:
    """At any depth. XMP may write each as an element or as an attribute."""
    yield from (node for node in element.attributes.values() if not _SYNTAX.fullmatch(node.namespaceURI or ""))
    for child in element.childNodes:
        if child.nodeType == child.ELEMENT_NODE:
            yield from _properties(child)
            if not _SYNTAX.fullmatch(child.namespaceURI or "none"):
                yield child


def _texts(node: Any) -> Iterator[str]:
    for child in node.childNodes:
        yield from [child.nodeValue] if child.nodeValue else _texts(child)


def _move_panorama(node: Any, grid: Grid) -> None:
    """A viewer places a photo on its sphere by these sizes."""
    holder = node if node.nodeType == node.ATTRIBUTE_NODE else node.firstChild
    if holder is None or not re.fullmatch(r"\s*-?\d+\s*", holder.nodeValue or ""):
        return
    name = node.localName
    axis = grid.columns if re.search("Width|Left", name) else grid.rows
    start = axis.start if re.search("Left|Top", name) else 0
    moved = round((int(holder.nodeValue) + start) / axis.step)
    holder.nodeValue = str(axis.size if name.startswith("CroppedAreaImage") else moved)
