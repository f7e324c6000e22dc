"""XMP: taking out the properties that are private, or that an enlargement makes false."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any
from xml.parsers.expat import ExpatError

if TYPE_CHECKING:
    from collections.abc import Iterator

    from udke_jax.resampling.grid import Grid


_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
_PANORAMA = "http://ns.google.com/photos/1.0/panorama/"
_SYNTAX = (_RDF, "adobe:ns:meta/", "http://www.w3.org/2000/xmlns/", "http://www.w3.org/XML/1998/namespace")
# Makers' own namespaces hold positions and serial numbers under any name, so only these count as harmless.
_DESCRIPTIVE = {
    *("http://purl.org/dc/elements/1.1/", "http://creativecommons.org/ns#", "http://ns.useplus.org/ldf/xmp/1.0/"),
    *("http://ns.adobe.com/xap/1.0/", "http://ns.adobe.com/xap/1.0/rights/", "http://ns.adobe.com/photoshop/1.0/"),
    *("http://ns.adobe.com/tiff/1.0/", "http://ns.adobe.com/exif/1.0/", "http://ns.adobe.com/exif/1.0/aux/"),
    *("http://iptc.org/std/Iptc4xmpCore/1.0/xmlns/", "http://iptc.org/std/Iptc4xmpExt/2008-02-29/"),
    *("http://cipa.jp/exif/1.0/", "http://ns.adobe.com/lightroom/1.0/", _PANORAMA),
}
_PRIVATE = re.compile(
    "GPS|Location|Serial|OwnerName|UniqueID|MakerNote|Ancestors|^(City|State|Country|CountryCode|coverage)$", re.I
)
# Gain maps, depth maps, videos and face regions that the output lacks, and edits that would be applied again.
_OUTDATED_SPACES = re.compile(
    r"gain-?map|camera-raw-settings|darktable|/xmp/note/|/regions/|ns\.microsoft\.com/photo/1\.2/"
    r"|ns\.google\.com/photos/(dd/|1\.0/(container|camera|depthmap|image)/)",
    re.I,
)
_OUTDATED = re.compile(
    "Orientation|Image(Width|Length|Height|Region)|Pixel[XY]Dimension|(FocalPlane)?([XY]Resolution|ResolutionUnit)"
    "|Thumbnails|Subject(Area|Location)|BitsPerSample|Compression|PhotometricInterpretation|SamplesPerPixel"
    "|PlanarConfiguration|YCbCr.*|NativeDigest|LegacyIPTCDigest|ColorMode|ICCProfile|format"
)


def carry(packet: bytes, grid: Grid, private: bool, notes: list[str]) -> bytes | None:
    """The packet for the output, or None if nothing is left of it."""
    from defusedxml import minidom

    try:
        root = minidom.parseString(packet.strip(b"\0 \r\n\t")).documentElement
        nodes = list(_properties(root))
    except (ExpatError, ValueError, LookupError, RecursionError):
        notes.append("the XMP data cannot be read, and is left out")
        return None
    for node in nodes:
        space, name = node.namespaceURI or "", node.localName
        outdated = _OUTDATED_SPACES.search(space) or _OUTDATED.fullmatch(name)
        if outdated or not (private or (space in _DESCRIPTIVE and not _PRIVATE.search(name))):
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
    yield from (node for node in element.attributes.values() if node.namespaceURI not in (*_SYNTAX, None))
    for child in element.childNodes:
        if child.nodeType == child.ELEMENT_NODE:
            yield from _properties(child)
            if child.namespaceURI not in _SYNTAX:
                yield child


def _move_panorama(node: Any, grid: Grid) -> None:
    """A viewer places a photo on its sphere by these sizes."""
    holder = node if node.nodeType == node.ATTRIBUTE_NODE else node.firstChild
    if holder is None or not re.fullmatch(r"\s*-?\d+\s*", holder.nodeValue or ""):
        return
    name, value = node.localName, int(holder.nodeValue)
    axis = grid.columns if "Width" in name or "Left" in name else grid.rows
    start = axis.start if "Left" in name or "Top" in name else 0
    holder.nodeValue = str(axis.size if name.startswith("CroppedAreaImage") else round((value + start) / axis.step))
