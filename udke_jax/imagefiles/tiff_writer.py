"""Writing TIFF, the one format that holds everything that is read."""

import hashlib
import io
import math
import struct
import uuid
from typing import Any

import numpy as np
import tifffile
from PIL import TiffTags
from PIL.ExifTags import Base as Tag

from udke_jax.imagefiles import exif, geometry
from udke_jax.imagefiles.picture import Picture
from udke_jax.imagefiles.tiff import IPTC, XMP

_OWN_ARGUMENTS = (Tag.ImageDescription, Tag.Software)


def encode(pages: list[Picture]) -> bytes:
    """Each stack goes with its first page's metadata, and is described as it was in the input."""
    first = pages[0].metadata
    bigtiff = sum(page.pixels.nbytes for page in pages) > 2**31
    opaque = exif.value(first, Tag.UserComment, exif.PHOTO) or exif.value(first, Tag.MakerNote, exif.PHOTO)
    order: Any = ">" if opaque and first.big_endian and not bigtiff else "<"
    buffer = io.BytesIO()
    start = 0
    with_directories = []
    with tifffile.TiffWriter(buffer, bigtiff=bigtiff, byteorder=order, ome=bool(first.ome)) as writer:
        while start < len(pages):
            count = math.prod(pages[start].metadata.stack)
            _write(writer, pages[start : start + count], order)
            if exif.children(pages[start].metadata, exif.MAIN):
                with_directories.append(start)
            start += count
    for index in with_directories:
        _append_directories(buffer, pages[index], index)
    return buffer.getvalue()


def _write(writer: tifffile.TiffWriter, stack: list[Picture], order: Any) -> None:
    picture = stack[0]
    metadata = picture.metadata
    layout = picture.layout
    channels = picture.pixels.shape[-1]
    exif.take_captions(picture, metadata.text, {}, "TIFF")
    pixels = np.stack([page.pixels for page in stack]) if stack[1:] else picture.pixels
    pixels = pixels.reshape(*metadata.stack, *picture.pixels.shape)
    if metadata.planar:
        pixels = np.moveaxis(pixels, -1, -3)
    elif channels == 1 and len(metadata.axes) < pixels.ndim:
        pixels = pixels[..., 0]

    size = metadata.resolution
    if size and size.unit == str(metadata.imagej.get("unit")):  # ImageJ names its unit in the description.
        size = size._replace(unit="")
    resolution = size and size.for_tiff()
    if size and not resolution:
        picture.notes.append(f"TIFF {geometry.UNHELD}")

    description = exif.value(metadata, Tag.ImageDescription) or None
    tags = _tags(picture)
    array: dict[str, Any] | None = {"axes": (metadata.axes + "S")[: pixels.ndim]} if metadata.axes else None
    if metadata.imagej:  # tifffile's own ImageJ mode refuses types and orders of axes that it reads.
        array = None
        lines = [f"{key}={value}\n" for key, value in metadata.imagej.items() if key.islower()]
        description = ("ImageJ=1.11a\n" + "".join(lines).replace("=True", "=true").replace("=False", "=false")).encode()
        tags += tifffile.imagej_metadata_tag(metadata.imagej, order)
    elif metadata.ome and array:
        # The default identifier would hold this computer's network address.
        digest = hashlib.sha256(picture.pixels.tobytes()).digest()
        array |= metadata.ome | {"UUID": str(uuid.UUID(bytes=digest[:16], version=4))}
        description = None
    grey = "miniswhite" if metadata.white_is_zero else "minisblack"
    palette = metadata.lookup_table is not None and pixels.dtype == np.uint8
    grey = "palette" if palette else grey
    if metadata.lookup_table is not None and not palette:  # ImageJ's has 256 entries at any depth.
        tags.append((Tag.ColorMap, "H", metadata.lookup_table.size, metadata.lookup_table.ravel().tolist(), True))
    extras = ["unassalpha" if channel == layout.alpha else "unspecified" for channel in range(layout.colours, channels)]
    writer.write(
        pixels,
        photometric="rgb" if layout.colours == 3 else grey,
        planarconfig=("separate" if metadata.planar else "contig") if channels > 1 else None,
        colormap=metadata.lookup_table if palette else None,
        extrasamples=extras or None,
        bitspersample=metadata.bits,
        compression=None if metadata.bits else "zlib",  # tifffile packs only samples that it does not compress.
        predictor=not metadata.bits and pixels.dtype.kind != "f" and pixels.itemsize <= 2,
        iccprofile=metadata.profile,
        resolution=resolution and (resolution[0].as_integer_ratio(), resolution[1].as_integer_ratio()),
        resolutionunit=resolution and resolution[2],
        description=description,
        software=exif.value(metadata, Tag.Software) or False,
        metadata=array,
        extratags=tags,
    )


def _tags(picture: Picture) -> list[Any]:
    metadata = picture.metadata
    plain = (TiffTags.BYTE, TiffTags.ASCII, TiffTags.SHORT, TiffTags.LONG, TiffTags.UNDEFINED)
    tags: dict[int, tuple[int | str, Any]] = {
        tag: field
        for (directory, tag), field in metadata.exif.items()
        if directory == exif.MAIN and field[0] in plain and tag not in _OWN_ARGUMENTS
    }
    tags |= {tag: (geometry.TYPES[tag], value) for tag, value in metadata.geotiff.items()}
    tags |= {name - 1: ("I", 0) for name in exif.children(metadata, exif.MAIN)}
    tags[geometry.GDAL_METADATA] = ("s", metadata.gdal.encode())
    if metadata.nodata is not None and (picture.pixels.dtype.kind == "f" or math.isfinite(metadata.nodata)):
        tags[geometry.GDAL_NODATA] = ("s", repr(float(metadata.nodata)).removesuffix(".0"))
    tags[XMP] = (TiffTags.BYTE, metadata.xmp or b"")
    tags[IPTC] = (TiffTags.UNDEFINED, exif.pack_iptc(metadata.iptc))
    values = {tag: (kind, (value,) if isinstance(value, int | float) else value) for tag, (kind, value) in tags.items()}
    return [(tag, kind, len(value), value, True) for tag, (kind, value) in values.items() if len(value)]


def _append_directories(buffer: io.BytesIO, picture: Picture, index: int) -> None:
    """tifffile writes no EXIF directories. Each was given a stand-in tag one below its own, which now points to it."""
    buffer.seek(0)
    with tifffile.TiffFile(buffer) as tiff:
        tags = tiff.pages[index].aspage().tags
    big = tiff.is_bigtiff
    buffer.seek(0)
    head = buffer.read(16 if big else 8)
    for name in exif.children(picture.metadata, exif.MAIN):
        buffer.write(bytes(buffer.seek(0, io.SEEK_END) % 2))
        start = buffer.tell()
        buffer.write(exif.pack_directory(picture, name, head, start))
        buffer.seek(tags[name - 1].offset)
        buffer.write(
            struct.pack(tiff.byteorder + ("HHQQ" if big else "HHII"), name, 18 if big else TiffTags.LONG, 1, start)
        )
