"""The pixel size and calibration that microscopes and their programs put into TIFF files."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any
from xml.etree.ElementTree import ParseError

from PIL.ExifTags import Base as Tag

from udke_jax.imagefiles.metadata.exif import MAIN
from udke_jax.imagefiles.metadata.resolution import Resolution

if TYPE_CHECKING:
    import tifffile

    from udke_jax.imagefiles.metadata.record import Metadata
    from udke_jax.resampling.grid import Grid


# ImageJ's keys for units, intensity calibration and display range. The others count the planes of a stack.
_IMAGEJ = ("unit", "yunit", "xorigin", "yorigin", "cf", "c0", "c1", "c2", "c3", "c4", "vunit", "min", "max")
# tifffile's names for instruments' own records.
_INSTRUMENTS = {
    *("andor", "astrotiff", "bif", "eer", "epics", "fei", "fluoview", "gel", "lsm", "mdgel", "metaseries", "ndpi"),
    *("micromanager", "nih", "philips", "pilatus", "qpi", "scanimage", "scn", "sem", "sis", "stk", "svs", "tvips"),
}


def read(tiff: tifffile.TiffFile, page: Any, metadata: Metadata, notes: list[str]) -> None:
    """Add what the description says, and take it out of the captions if it describes the old array."""
    instruments = sorted(page.flags & _INSTRUMENTS)
    if page.is_imagej:
        stated = tiff.imagej_metadata or {}
        metadata.imagej = {key: stated[key] for key in _IMAGEJ if key in stated}
        if "unit" in stated and not (metadata.resolution and metadata.resolution.unit):
            x, y, _ = metadata.resolution or (1.0, 1.0, "")
            metadata.resolution = Resolution(x, y, str(stated["unit"]))
        if others := sorted(stated.keys() & {"Info", "Labels", "LUTs", "Overlays", "ROI", "Properties"}):
            notes.append(f"ImageJ's {', '.join(others)} are left out")
    elif page.is_ome:
        size = _ome_resolution(page.description)
        metadata.resolution = size or metadata.resolution
        notes.append(
            "the OME metadata is left out" + ", except for the pixel size, kept as the resolution" * bool(size)
        )
    elif page.is_shaped and page.description.count('":') > 1 + ('"axes"' in page.description):
        notes.append("the JSON description is left out, with any pixel size in it")
    if instruments:
        notes.append(f"the instrument's own metadata ({', '.join(instruments)}) is left out, with any pixel size in it")
    if instruments or page.is_imagej or page.is_ome or page.is_shaped:
        metadata.exif.directories.get(MAIN, {}).pop(Tag.ImageDescription, None)


def _ome_resolution(description: str) -> Resolution | None:
    from defusedxml import ElementTree

    try:
        pixels = ElementTree.fromstring(description.encode()).find(".//{*}Pixels")
        x, y = (
            Resolution(1 / float(pixels.get(key)), 1, pixels.get(key + "Unit", "um")).per("cm")
            for key in ("PhysicalSizeX", "PhysicalSizeY")
        )
    except (ParseError, AttributeError, TypeError, ValueError, ZeroDivisionError):
        return None
    return Resolution.stated(x.x, y.x, "cm") if x and y else None


def carry_imagej(fields: dict[str, Any], grid: Grid) -> dict[str, Any]:
    """The origin is counted in pixels."""
    moved = dict(fields)
    for key, axis in (("xorigin", grid.columns), ("yorigin", grid.rows)):
        if isinstance(origin := fields.get(key), int | float):
            moved[key] = (origin - axis.start) / axis.step
    return moved


def imagej_description(fields: dict[str, Any]) -> bytes:
    return "".join(f"{key}={value}\n" for key, value in {"ImageJ": "1.11a", **fields}.items()).encode()
