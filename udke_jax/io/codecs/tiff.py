"""Reading TIFF. tifffile decodes any type and compression; libvips converts the colour models other than RGB."""

from __future__ import annotations

import io
import logging
import struct
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
import pyvips
import tifffile
from PIL import TiffTags
from PIL.ExifTags import Base as Tag
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from udke_jax.io import formats
from udke_jax.io.codecs import vips
from udke_jax.io.metadata import captions, exif, geotiff, microscopy
from udke_jax.io.metadata.record import Metadata
from udke_jax.io.metadata.resolution import TIFF_UNITS, Resolution
from udke_jax.io.picture import Admit, Layout, Picture, UnsupportedError, fill_depth, unpremultiply
from udke_jax.io.pixels import from_float, to_float

if TYPE_CHECKING:
    from jaxtyping import Shaped

XMP, IPTC = 700, 33723
_RAW_TAGS = (50706, 33422)  # DNG's version, and the pattern of a colour filter array.
_NEEDED = {258, 273, 279, 320, 324, 325, 338, 339, 347}  # The tags that say where the samples are, and what.
_PLAIN = (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE)
_LAB = (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB)
_CONVERTED = (PHOTOMETRIC.SEPARATED, PHOTOMETRIC.YCBCR, PHOTOMETRIC.LOGLUV, *_LAB)

logging.getLogger("tifffile").addHandler(logging.NullHandler())  # It logs the faults that are raised here.


def read(file: BinaryIO, admit: Admit) -> Picture:
    with tifffile.TiffFile(file, name="picture.tif") as tiff:
        first = tiff.pages.first
        nested = list(first.pages or ())
        pages: list[Any] = [first, *nested, *tiff.pages[1:]]
        for page in pages[: len(nested) + 4]:
            if page.photometric in (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW) or any(t in page.tags for t in _RAW_TAGS):
                raise UnsupportedError(formats.RAW_ADVICE)
        # A thumbnail may come first, and overviews and masks are no frames.
        frames = [page for page in pages if not page.keyframe.subfiletype & 0b101] or [first]
        page = frames[0]
        admit(page.imagelength, page.imagewidth, page.samplesperpixel * page.imagedepth)
        _check_complete(tiff, page, unreadable := _unreadable_tags(file, tiff, page))
        picture = _decode(file, page, admit)
        _read_tags(file, tiff, page, picture)
        if unreadable:
            picture.notes.append(f"the TIFF tags {', '.join(map(str, sorted(unreadable)))} cannot be read; left out")
        picture.note_frames(max(len(frames) * page.imagedepth, (tiff.imagej_metadata or {}).get("images", 1)))
        if any(page.keyframe.subfiletype & 0b100 for page in pages):
            picture.notes.append("the file's separate transparency (nodata) mask is left out")
        return picture


def _unreadable_tags(file: BinaryIO, tiff: tifffile.TiffFile, page: Any) -> set[int]:
    """tifffile passes over a tag whose value lies beyond the end of the file, and goes on with a default."""
    sizes = tiff.tiff
    file.seek(page.offset)
    (count,) = struct.unpack(sizes.tagnoformat, file.read(sizes.tagnosize))
    codes = {struct.unpack_from(sizes.byteorder + "H", file.read(sizes.tagsize))[0] for _ in range(count)}
    return {code for code in codes if code and code not in page.tags}


def _check_complete(tiff: tifffile.TiffFile, page: Any, unreadable: set[int]) -> None:
    """tifffile would fill in what is missing with zeros."""
    if unreadable & _NEEDED or not page.imagelength * page.imagewidth or not page.dataoffsets:
        raise ValueError("its directory is incomplete")
    ends = [offset + count for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True)]
    if max(ends) > tiff.filehandle.size:
        raise ValueError(f"it ends after {tiff.filehandle.size} of {max(ends)} bytes")


def _decode(file: BinaryIO, page: Any, admit: Admit) -> Picture:
    model, bits = page.photometric, page.bitspersample
    if page.dtype is None or page.dtype.kind == "c":
        raise UnsupportedError("its samples are no real numbers of a known type; save the amplitude as floats first")
    if model not in (*_PLAIN, *_CONVERTED):
        raise UnsupportedError(f"its colour model {getattr(model, 'name', model)} is not read; convert it to RGB first")
    known = page.compression in tifffile.TIFF.DECOMPRESSORS and page.compression != COMPRESSION.OJPEG
    decoded_as_rgb = model == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG and page.planarconfig == 1
    if not known or not (model in _PLAIN or decoded_as_rgb):
        return _convert(file, page, admit, known)

    pixels, metadata = _samples(page), Metadata(page.iccprofile)
    colours = 1 if model in (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK) or pixels.shape[-1] < 3 else 3
    extras = page.extrasamples
    if model == PHOTOMETRIC.PALETTE:
        table = page.colormap.T
        table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)  # Some writers store 8-bit levels.
        rest = fill_depth(pixels[..., 1:], bits) >> 8 * (pixels.itemsize - 1)
        pixels, colours = np.concatenate([table[pixels[..., 0]], rest.astype(np.uint8)], -1), 3
    elif isinstance(bits, int) and bits <= 8 and pixels.dtype.kind == "u":
        pixels = fill_depth(pixels, bits)
        if model == PHOTOMETRIC.MINISWHITE:
            pixels[..., 0] = ~pixels[..., 0]
    else:  # Counts, which keep their values.
        metadata.white_is_zero = model == PHOTOMETRIC.MINISWHITE
        metadata.bits = bits if pixels.dtype == np.uint16 and bits < 16 else None
    if not extras and (colours, pixels.shape[-1]) == (3, 4):  # Old programs wrote RGBA without the tag.
        extras = (EXTRASAMPLE.UNASSALPHA,)
    kinds = dict(zip(range(pixels.shape[-1] - len(extras), pixels.shape[-1]), extras, strict=True))
    alpha = next((index for index, kind in kinds.items() if index >= colours and kind != EXTRASAMPLE.UNSPECIFIED), None)
    layout = Layout(colours, alpha)
    premultiplied = alpha is not None and kinds[alpha] == EXTRASAMPLE.ASSOCALPHA
    return Picture(unpremultiply(pixels, layout) if premultiplied else pixels, layout, metadata)


def _samples(page: Any) -> Shaped[np.ndarray, "h w c"]:
    try:
        planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]
    except NotImplementedError as error:
        raise UnsupportedError(f"this kind of TIFF is not read ({error}); save it again uncompressed") from error
    pixels = np.moveaxis(planes, 0, 2).reshape(*planes.shape[1:3], -1)
    return pixels.astype(np.uint8 if pixels.dtype == bool else pixels.dtype.newbyteorder("="), copy=False)


def _convert(file: BinaryIO, page: Any, admit: Admit, known: bool) -> Picture:
    narrow = False
    if known and page.photometric in (PHOTOMETRIC.SEPARATED, *_LAB):
        # libvips lacks several compressions, so it gets the samples uncompressed, and Lab in 16 bits.
        samples, model, plain = _samples(page), page.photometric, io.BytesIO()
        if narrow := model in _LAB and samples.itemsize == 1:
            samples = samples.view(np.uint8) * np.array([257, 256, 256, *[257] * (samples.shape[-1] - 3)], np.uint16)
        if model == PHOTOMETRIC.ICCLAB:
            samples[..., 1:3] ^= 0x8000
        labels = {"photometric": "cielab" if model in _LAB else model, "iccprofile": page.iccprofile}
        tifffile.imwrite(
            plain, samples, planarconfig="contig", rowsperstrip=64, extrasamples=page.extrasamples, **labels
        )
        content = plain.getvalue()
    else:
        file.seek(0)
        content = file.read()
    try:
        picture = vips.load("tiffload", content, admit, unlimited=True)[0]
    except pyvips.Error as error:
        # The file is complete, so the fault is more likely ours than its own.
        name = " with ".join(str(getattr(code, "name", code)) for code in (page.photometric, page.compression))
        raise UnsupportedError(f"this kind of TIFF ({name}) cannot be decoded; save it as uncompressed RGB") from error
    if narrow:
        picture.pixels = from_float(to_float(picture.pixels), np.uint8)
    return picture


def _read_tags(file: BinaryIO, tiff: tifffile.TiffFile, page: Any, picture: Picture) -> None:
    metadata, notes, value = picture.metadata, picture.notes, page.tags.valueof

    def stored(code: int) -> bytes | None:
        """As in the file: writers disagree on these tags' types."""
        if (tag := page.tags.get(code)) is None:
            return None
        file.seek(tag.valueoffset)
        return file.read(tag.valuebytecount)

    metadata.exif = exif.read(file, notes, page.offset, tiff.is_bigtiff)
    if turn := value(Tag.Orientation):
        metadata.exif = metadata.exif.with_fields(exif.MAIN, {Tag.Orientation: exif.Field(TiffTags.SHORT, int(turn))})
    metadata.xmp, metadata.iptc = stored(XMP), captions.parse_iptc(stored(IPTC), notes)
    if Tag.XResolution in page.tags:
        x, y = page.get_resolution()
        unit = {**TIFF_UNITS, 4: "mm", 5: "um"}.get(page.resolutionunit, "")
        metadata.resolution = Resolution.stated(x, y, unit)
    microscopy.read(tiff, page, metadata, notes)

    metadata.geotiff = {code: value(code) for code in geotiff.TYPES if code in page.tags}
    if geotiff.NAMES in metadata.geotiff:  # The keys point into it by position.
        metadata.geotiff[geotiff.NAMES] = stored(geotiff.NAMES)
    metadata.gdal = captions.decode(stored(geotiff.GDAL_METADATA) or b"")
    if (declared := stored(geotiff.GDAL_NODATA)) is not None:
        try:
            metadata.nodata = float(captions.decode(declared).replace(",", "."))
        except ValueError:
            notes.append("the nodata value is no number, and is left out")
        if page.photometric == PHOTOMETRIC.PALETTE:
            metadata.nodata = None
            notes.append("the palette's nodata entry becomes an ordinary colour")
    if 37724 in page.tags:
        notes.append("Photoshop's layers are left out")
