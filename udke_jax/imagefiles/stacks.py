"""What ImageJ, OME and instruments say in a TIFF file: the axes of its pages, the pixel size and the calibration."""

import contextlib
import math
import re
from typing import Any

import numpy as np
import tifffile
from defusedxml import ElementTree
from PIL import TiffTags
from PIL.ExifTags import Base as Tag

from udke_jax.imagefiles import exif
from udke_jax.imagefiles.geometry import Resolution
from udke_jax.imagefiles.picture import Picture, UnsupportedError, check_limits

# ImageJ's keys for units, intensity calibration and display, and those that count the planes of a stack.
_IMAGEJ = re.compile("[xyztv]?unit|[xyz]origin|c[f0-4]|min|max|spacing|finterval|fps|loop|mode|LUTs|Ranges")
_IMAGEJ_AXES = re.compile("images|channels|slices|frames|hyperstack|order|Labels")
_OME_PIXELS = re.compile("(PhysicalSize[XYZ]|TimeIncrement)(Unit)?")
_OME_CARRIED = re.compile(r"\{.*\}(OME|Image|Pixels|Channel|LightPath|TiffData|UUID)")
# tifffile's names for instruments' own records.
_INSTRUMENTS = re.compile(
    "andor|astrotiff|bif|eer|epics|fei|fluoview|gel|lsm|mdgel|metaseries|ndpi|micromanager|nih|philips|pilatus|qpi"
    "|scanimage|scn|sem|sis|stk|svs|tvips"
)


def planes(part: Any) -> int:
    """How many pictures a page or a series of pages holds."""
    page = part.keyframe
    return part.size // (page.imagelength * page.imagewidth * page.samplesperpixel)


def described(tiff: tifffile.TiffFile, pages: list[Any]) -> list[Any]:
    """The series that the file's description makes of these pages; none if it is absent, or does not fit them.

    A description may outlive its stack, or reach into other files. tifffile would fill in what is missing with zeros.
    """
    description = pages[0].description
    if pages[0].is_ome:  # tifffile makes a list as long as the header says.
        for element in re.findall(r"<(?:\w+:)?(?:Pixels|TiffData)\b[^<>]*", description):
            counts = re.findall(r"""(?:Size[ZT]|PlaneCount|NumPlanes)\s*=\s*["'](\d+)""", element)
            bands = re.findall(r"""SizeC\s*=\s*["'](\d+)""", element)
            check_limits(1, 1, math.prod(map(int, bands)), math.prod(map(int, counts)))
    with contextlib.suppress(ValueError, LookupError, RuntimeError, TypeError, AssertionError):
        offsets = {page.offset for page in pages}
        found: list[Any] = [series for series in tiff.series if series.keyframe.offset in offsets]
        if all(map(_is_whole, found)) and sum(map(planes, found)) >= sum(map(planes, pages)):
            return found
    page = pages[-1]
    if page.is_final and (page.is_imagej or page.is_shaped):
        end = page.dataoffsets[0] + page.nbytes
        if max(tag.valueoffset for tag in page.tags) < end < tiff.filehandle.size - 1 and len(tiff.pages) == 1:
            raise ValueError("its samples end part of the way through the stack")
    return []


def _is_whole(series: Any) -> bool:
    if series.kind in ("generic", "uniform", "mdgel"):  # The first two regroup pages by size.
        return False
    if series.dataoffset is not None:  # One block of samples, of which only the first page may have a directory.
        return series.dataoffset + series.nbytes <= series.parent.filehandle.size
    return sum(page.size for page in series if page is not None) == series.size


def read(picture: Picture, tiff: tifffile.TiffFile, part: Any, alone: bool) -> None:
    """Add what the description says of a page or a series, which may be `alone` in the file."""
    metadata = picture.metadata
    notes = picture.notes
    page = part.keyframe
    first = tiff.pages.first
    is_series = part is not page
    if is_series or page.imagedepth > 1:
        metadata.stack, metadata.axes = _axes(part)
    if first.is_ome:
        _read_ome(picture, first.description, tiff.series if is_series else [], part)
    elif first.is_imagej:
        stated = tiff.imagej_metadata or {}
        if "unit" in stated and not (metadata.resolution and metadata.resolution.unit):
            x, y, _ = metadata.resolution or (1.0, 1.0, "")
            metadata.resolution = Resolution(x, y, str(stated["unit"]))
        for key, value in stated.items():
            if alone and (_IMAGEJ.fullmatch(key) or (is_series and _IMAGEJ_AXES.fullmatch(key))):
                metadata.imagej[key] = value
        if "Labels" in metadata.imagej:  # Further lines hold the header of each slice's own file, such as DICOM's.
            metadata.imagej["Labels"] = [label.partition("\n")[0] for label in np.atleast_1d(stated["Labels"]).tolist()]
        if planes(part) > 1 and page.photometric == tifffile.PHOTOMETRIC.PALETTE and page.bitspersample == 8:
            steps = np.abs(np.diff(page.colormap.astype(int)))
            metadata.lookup_table = page.colormap if steps.max() < 2**13 else None  # Or else its entries are unrelated.
        if page.colormap is not None and page.bitspersample > 8 and page.samplesperpixel == 1:
            metadata.lookup_table = page.colormap
        if others := sorted(stated.keys() & {"Info", "Overlays", "ROI", "Properties"}):
            notes.append(f"ImageJ's {', '.join(others)} are left out")
    elif re.search(r'"(?!shape"|axes"|truncated")\w+":', page.shaped_description or ""):
        notes.append("the JSON description is left out, with any pixel size in it")
    if (first.is_ome or first.is_imagej) and not is_series:
        notes.append("the description of the stack does not fit the file's pages, which are kept without their axes")
    instruments = sorted(filter(_INSTRUMENTS.fullmatch, page.flags))
    if instruments:
        notes.append(f"the instrument's own metadata ({', '.join(instruments)}) is left out, with any pixel size in it")
    # A description of the old array is no caption. A page may have one of each.
    metadata.exif.pop((exif.MAIN, Tag.ImageDescription), None)
    if page.description not in ("", page.shaped_description) and not (instruments or page.is_imagej or page.is_ome):
        metadata.exif[exif.MAIN, Tag.ImageDescription] = TiffTags.ASCII, page.description.encode()


def _axes(part: Any) -> tuple[tuple[int, ...], str]:
    """The lengths of the axes that run across pages, and the letters of all."""
    page = part.keyframe
    for split in range(len(part.shape) - 2 - (page.samplesperpixel > 1), -1, -1):
        if math.prod(part.shape[:split]) == planes(part):
            if set(part.axes[:split]) & set("XY"):
                raise UnsupportedError(f"its axes {part.axes} put X or Y across pages; save it with YX last")
            return tuple(part.shape[:split]), part.axes
    return (planes(part),), "Z" + page.axes.replace("Z", "")


def _read_ome(picture: Picture, description: str, series: list[Any], part: Any) -> None:
    """If the file's series are not the images that it describes, only the first one's pixel size is taken."""
    with contextlib.suppress(SyntaxError, LookupError, ValueError, ArithmeticError):
        root = ElementTree.fromstring(description.encode())
        if not all(_OME_CARRIED.fullmatch(element.tag) for element in root.iter()):
            picture.notes.append("the OME metadata is left out, except for the axes, their steps and the channels")
        images = root.findall(".//{*}Pixels")
        pixels = images[0]
        if len(images) == len(series):
            pixels = images[series.index(part)]
            kept = {key: value for key, value in pixels.items() if _OME_PIXELS.fullmatch(key)}
            channels = [channel.attrib for channel in pixels.findall("{*}Channel")]
            complete = len(channels) >= dict(zip(part.axes, part.shape, strict=True)).get("C", 1)
            picture.metadata.ome = kept | {"Channel": channels if complete else {}}
        x, y = (
            Resolution(1 / float(pixels.attrib[key]), 1, pixels.get(key + "Unit", "um")).per("cm")
            for key in ("PhysicalSizeX", "PhysicalSizeY")
        )
        if x and y:
            picture.metadata.resolution = Resolution.stated(x.x, y.x, "cm")
