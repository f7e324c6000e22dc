"""Writing TIFF, the one format that holds everything that is read."""

from __future__ import annotations

import io
import struct
from typing import TYPE_CHECKING, Any

import numpy as np
import tifffile
from PIL import TiffTags
from PIL.ExifTags import Base as Tag

from udke_jax.imagefiles.codecs.tiff import IPTC, XMP
from udke_jax.imagefiles.metadata import captions, exif, geotiff, microscopy

if TYPE_CHECKING:
    from udke_jax.imagefiles.metadata.record import Metadata
    from udke_jax.imagefiles.picture import Picture


def encode(picture: Picture) -> bytes:
    pixels, layout, metadata, notes = picture.pixels, picture.layout, picture.metadata, picture.notes
    fields = captions.move_to_exif(metadata.exif, metadata.text, {}, "TIFF", notes)
    main = dict(fields.directories.get(exif.MAIN, {}))
    description, software = (main.pop(tag, exif.Field(0, None)).value for tag in (Tag.ImageDescription, Tag.Software))
    size, stored = metadata.resolution, None
    if size:
        # ImageJ names its unit in the description.
        stored = (size._replace(unit="") if size.unit == str(metadata.imagej.get("unit")) else size).for_tiff()
        if not stored:
            notes.append("TIFF cannot hold this resolution (pixel size); it is left out")
    children = [name for name in (exif.PHOTO, exif.GPS) if fields.directories.get(name)]
    opaque = fields.get(exif.PHOTO, Tag.UserComment) or fields.get(exif.PHOTO, Tag.MakerNote)
    extras = range(layout.colours, pixels.shape[-1])
    buffer = io.BytesIO()
    tifffile.imwrite(
        buffer,
        pixels[..., 0] if pixels.shape[-1] == 1 else pixels,
        bigtiff=pixels.nbytes > 2**31,
        byteorder=">" if opaque and fields.order == ">" and pixels.nbytes <= 2**31 else "<",
        photometric="rgb" if layout.colours == 3 else "miniswhite" if metadata.white_is_zero else "minisblack",
        planarconfig="contig" if pixels.shape[-1] > 1 else None,
        extrasamples=["unassalpha" if channel == layout.alpha else "unspecified" for channel in extras] or None,
        compression="zlib",
        predictor=pixels.dtype.kind != "f" and pixels.itemsize <= 2,
        iccprofile=metadata.profile,
        resolution=stored and (stored[0].as_integer_ratio(), stored[1].as_integer_ratio()),
        resolutionunit=stored and stored[2],
        description=microscopy.imagej_description(metadata.imagej) if metadata.imagej else description or None,
        software=software or False,
        metadata=None,
        extratags=_tags(main, metadata, pixels.dtype) + [(name - 1, "I", 1, 0, True) for name in children],
    )
    if children:
        _append_directories(buffer, fields, children, notes)
    return buffer.getvalue()


def _tags(main: dict[int, exif.Field], metadata: Metadata, dtype: np.dtype) -> list[Any]:
    tags: dict[int, tuple[int | str, Any]] = {
        tag: (kind, value if isinstance(value, bytes | tuple) else (value,))
        for tag, (kind, value) in main.items()
        if kind in (TiffTags.BYTE, TiffTags.ASCII, TiffTags.SHORT, TiffTags.LONG, TiffTags.UNDEFINED)
    }
    tags |= {tag: (geotiff.TYPES[tag], value) for tag, value in metadata.geotiff.items()}
    tags[geotiff.GDAL_METADATA] = ("s", metadata.gdal.encode())
    if metadata.nodata is not None:
        whole = dtype.kind != "f" and metadata.nodata.is_integer()
        tags[geotiff.GDAL_NODATA] = ("s", str(int(metadata.nodata)) if whole else repr(metadata.nodata))
    tags[XMP] = (TiffTags.BYTE, metadata.xmp or b"")
    tags[IPTC] = (TiffTags.UNDEFINED, captions.pack_iptc(metadata.iptc))
    values = {tag: (kind, (value,) if isinstance(value, int | float) else value) for tag, (kind, value) in tags.items()}
    return [(tag, kind, len(value), value, True) for tag, (kind, value) in values.items() if len(value)]


def _append_directories(buffer: io.BytesIO, fields: exif.Exif, names: list[int], notes: list[str]) -> None:
    """tifffile writes no EXIF directories. Each was given a stand-in tag one below its own, which now points to it."""
    buffer.seek(0)
    with tifffile.TiffFile(buffer) as tiff:
        places, order, big = [tiff.pages.first.tags[name - 1].offset for name in names], tiff.byteorder, tiff.is_bigtiff
    buffer.seek(0)
    head = buffer.read(16 if big else 8)
    for name, place in zip(names, places, strict=True):
        buffer.write(bytes(buffer.seek(0, io.SEEK_END) % 2))
        start = buffer.tell()
        buffer.write(exif.pack_directory(fields, name, head, start, notes))
        buffer.seek(place)
        buffer.write(struct.pack(order + ("HHQQ" if big else "HHII"), name, 18 if big else TiffTags.LONG, 1, start))
