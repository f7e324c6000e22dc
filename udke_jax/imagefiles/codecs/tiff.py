"""Reading TIFF. tifffile decodes any type and compression, and libtiff the few colour models that it leaves raw."""

from __future__ import annotations

import logging
import struct
from typing import TYPE_CHECKING, Any, BinaryIO

import imagecodecs
import numpy as np
import tifffile
from PIL import TiffTags
from PIL.ExifTags import Base as Tag
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from udke_jax.imagefiles import formats
from udke_jax.imagefiles.codecs import colour_models
from udke_jax.imagefiles.metadata import captions, exif, geotiff, microscopy
from udke_jax.imagefiles.metadata.record import Metadata
from udke_jax.imagefiles.metadata.resolution import TIFF_UNITS, Resolution
from udke_jax.imagefiles.picture import (
    Layout,
    Picture,
    UnsupportedError,
    fill_depth,
    unpremultiply,
)
from udke_jax.resources import check_size

if TYPE_CHECKING:
    from jaxtyping import Shaped


XMP, IPTC = 700, 33723
_RAW_TAGS = (50706, 33422)  # DNG's version, and the pattern of a colour filter array.
_NEEDED = {258, 273, 279, 320, 324, 325, 338, 339, 347}  # The tags that say where the samples are, and what.
_PLAIN = (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE)
_LAB = (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB)
_CONVERTED = (PHOTOMETRIC.SEPARATED, PHOTOMETRIC.YCBCR, PHOTOMETRIC.LOGLUV, *_LAB)
_LIBTIFF_ONLY = (COMPRESSION.OJPEG, COMPRESSION.SGILOG, COMPRESSION.SGILOG24)
# libtiff applies the flips of the orientation tag but not its turns. They are undone, and the tag is applied later.
_LIBTIFF_FLIPS = {2: (1,), 3: (0, 1), 4: (0,), 6: (1,), 7: (0, 1), 8: (0,)}

logging.getLogger("tifffile").addHandler(logging.NullHandler())  # It logs the faults that are raised here.


def read(file: BinaryIO) -> Picture:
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
        check_size(page.imagelength, page.imagewidth, page.samplesperpixel * page.imagedepth)
        _check_complete(tiff, page, unreadable := _unreadable_tags(file, tiff, page))
        picture = _decode(file, page)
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


def _decode(file: BinaryIO, page: Any) -> Picture:
    model, bits = page.photometric, page.bitspersample
    if page.dtype is None or page.dtype.kind == "c":
        raise UnsupportedError("its samples are no real numbers of a known type; save the amplitude as floats first")
    if model not in (*_PLAIN, *_CONVERTED):
        raise UnsupportedError(f"its colour model {getattr(model, 'name', model)} is not read; convert it to RGB first")
    known = page.compression in tifffile.TIFF.DECOMPRESSORS and page.compression != COMPRESSION.OJPEG
    decoded_as_rgb = model == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG and page.planarconfig == 1
    if known and model in (PHOTOMETRIC.SEPARATED, *_LAB):
        return _from_inks_or_lab(page)
    if not known or not (model in _PLAIN or decoded_as_rgb):
        return _through_libtiff(file, page)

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


def _from_inks_or_lab(page: Any) -> Picture:
    pixels, colours = _samples(page), 3 if page.photometric in _LAB else 4
    if pixels.shape[-1] not in (colours, colours + 1, colours + len(page.extrasamples)):
        raise UnsupportedError(f"its {pixels.shape[-1]} channels are not CMYK or Lab; convert it to RGB first")
    picture = Picture(pixels, Layout(colours), Metadata(page.iccprofile))
    if colours == 4:
        return colour_models.from_cmyk(picture)
    return colour_models.from_lab(picture, signed=page.photometric == PHOTOMETRIC.CIELAB)


def _through_libtiff(file: BinaryIO, page: Any) -> Picture:
    """Raw YCbCr, LogLuv and old-style JPEG, as 8-bit RGB."""
    name = " with ".join(str(getattr(code, "name", code)) for code in (page.photometric, page.compression))
    refusal = UnsupportedError(f"this kind of TIFF ({name}) cannot be decoded; save it again as uncompressed RGB")
    if page.compression not in tifffile.TIFF.DECOMPRESSORS and page.compression not in _LIBTIFF_ONLY:
        raise refusal  # libtiff would return an empty buffer.
    file.seek(0)
    try:
        pixels = imagecodecs.tiff_decode(file.read(), index=page.index, asrgb=True)[..., :3]
    except (imagecodecs.TiffError, ValueError, TypeError) as error:
        raise refusal from error  # The file is complete, so the fault is more likely ours than its own.
    pixels = np.flip(pixels, _LIBTIFF_FLIPS.get(int(page.tags.valueof(Tag.Orientation, 1)), ()))
    picture = Picture(np.ascontiguousarray(pixels), Layout(3), Metadata(page.iccprofile))
    if page.photometric == PHOTOMETRIC.LOGLUV:
        picture.notes.append("converted from LogLuv to 8-bit RGB")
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
