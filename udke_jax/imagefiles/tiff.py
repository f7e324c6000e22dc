"""Reading TIFF. tifffile decodes any type and compression, and libtiff the few colour models that it leaves raw."""

import itertools
import logging
import struct
from dataclasses import replace
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import tifffile
from PIL import TiffTags
from PIL.ExifTags import Base as Tag
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from udke_jax.imagefiles import colour, exif, formats, geometry, stacks
from udke_jax.imagefiles.picture import (
    MAX_PAGES,
    Layout,
    Metadata,
    Picture,
    Pixels,
    UnsupportedError,
    check_limits,
    fill_depth,
    unpremultiply,
)

XMP, IPTC = 700, 33723
_REDUCED, _MASK = 1, 4  # Bits of a page's type.
_RAW_TAGS = (50706, 33422)  # DNG's version, and the pattern of a colour filter array.
_NEEDED = {258, 273, 279, 320, 324, 325, 338, 339, 347, 34675}  # The tags that say where the samples are, and what.
_GREY = (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK)
_LAB = (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB)
_DIRECT = (*_GREY, *_LAB, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE, PHOTOMETRIC.SEPARATED)
_LIBTIFF_ONLY = (COMPRESSION.OJPEG, COMPRESSION.SGILOG, COMPRESSION.SGILOG24)
# libtiff applies the flips of the orientation tag but not its turns. They are undone, and the tag is applied later.
_LIBTIFF_FLIPS = {2: (1,), 3: (0, 1), 4: (0,), 6: (1,), 7: (0, 1), 8: (0,)}

logging.getLogger("tifffile").addHandler(logging.NullHandler())  # It logs the faults that are raised here.


def read(file: BinaryIO, single: bool) -> list[Picture]:
    """Every page, in the order of the axes that the file describes, or else in its own."""
    # These options keep tifffile from opening other files that this one names.
    with tifffile.TiffFile(file, name="picture.tif", _multifile=False, is_mmstack=False, is_ndtiff=False) as tiff:
        pages = _directories(file, tiff)
        # A thumbnail may come first, and overviews and masks are no pictures. Some programs call every page reduced.
        shown = [page for page in pages if not page.subfiletype & _MASK] or pages[:1]
        widest = max(page.imagewidth for page in shown)
        frames = [page for page in shown if not page.subfiletype & _REDUCED or page.imagewidth == widest]
        for page in frames:
            _check_page(file, tiff, page)
        parts = (all(map(_is_direct, frames)) and stacks.described(tiff, frames)) or frames
        count = sum(map(stacks.planes, parts))
        check_limits(frames[0].imagelength, frames[0].imagewidth, 1, count, sum(part.size for part in parts))
        if single and count > 1:
            raise UnsupportedError(f"it has {count} pages, where one picture is needed; save each as a file of its own")
        masks = [page for page in pages if page.subfiletype & (_REDUCED | _MASK) == _MASK and page not in frames]
        if masks and (count > 1 or masks[0].shape != frames[0].shaped[2:4]):
            raise UnsupportedError("its separate transparency mask cannot be placed; save the mask as alpha or nodata")

        pictures = []
        for part in parts:
            page = part.keyframe
            tags = _read_tags(file, tiff, page)
            stacks.read(tags, tiff, part, len(parts) == 1)
            if _is_direct(page):
                pictures += [_interpret(pixels, page, tags) for pixels in _samples(part)]
            else:
                pictures.append(_through_libtiff(file, page, tags))
        if masks:
            _hide(pictures[0], masks[0].asarray() == 0)
        return pictures


def _directories(file: BinaryIO, tiff: tifffile.TiffFile) -> list[Any]:
    """All of the main chain's, and those below them, where camera RAW and some scanners keep the picture."""
    chain: list[Any] = [page.aspage() for page in itertools.islice(tiff.pages, MAX_PAGES + 1)]
    check_limits(1, 1, 1, len(chain))
    pages = [page for top in chain for page in (top, *itertools.islice(top.pages or (), MAX_PAGES))]
    for page in pages:
        if page.photometric in (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW) or any(tag in page.tags for tag in _RAW_TAGS):
            raise UnsupportedError(formats.RAW_ADVICE)
    _, following = _entries(file, tiff, chain[-1])
    if following:  # tifffile stops at a broken link, and would give the pages before it.
        raise ValueError(f"the pages after page {len(chain)} are missing")
    return pages


def _entries(file: BinaryIO, tiff: tifffile.TiffFile, page: Any) -> tuple[set[int], bool]:
    """The tags that tifffile passed over, as it does if a value lies past the end, and whether a page should follow."""
    sizes = tiff.tiff
    file.seek(page.offset)
    (count,) = struct.unpack(sizes.tagnoformat, file.read(sizes.tagnosize))
    codes = {struct.unpack_from(sizes.byteorder + "H", file.read(sizes.tagsize))[0] for _ in range(count)}
    return {code for code in codes if code and code not in page.tags}, any(file.read(sizes.offsetsize))


def _check_page(file: BinaryIO, tiff: tifffile.TiffFile, page: Any) -> None:
    """From its directory alone. tifffile would fill in what is missing with zeros."""
    check_limits(page.imagelength, page.imagewidth, page.samplesperpixel, page.imagedepth)
    unreadable, _ = _entries(file, tiff, page)
    if unreadable & _NEEDED or not page.size or not page.dataoffsets:
        raise ValueError("its directory is incomplete")
    end = max(offset + count for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True))
    if end > tiff.filehandle.size:
        raise ValueError(f"it ends after {tiff.filehandle.size} of {end} bytes")
    if page.dtype is None or page.dtype.kind == "c":
        raise UnsupportedError("its samples are no real numbers of a known type; save the amplitude as floats first")
    known = page.compression in tifffile.TIFF.DECOMPRESSORS or page.compression in _LIBTIFF_ONLY
    if not known or page.photometric not in (*_DIRECT, PHOTOMETRIC.YCBCR, PHOTOMETRIC.LOGLUV):
        raise _undecodable(page)


def _undecodable(page: Any) -> UnsupportedError:
    name = " with ".join(str(getattr(code, "name", code)) for code in (page.photometric, page.compression))
    return UnsupportedError(f"this kind of TIFF ({name}) cannot be decoded; save it again as uncompressed RGB")


def _is_direct(page: Any) -> bool:
    """Whether tifffile gives samples that can be used."""
    as_rgb = page.photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG and page.planarconfig == 1
    return as_rgb or (page.photometric in _DIRECT and page.compression not in _LIBTIFF_ONLY)


def _samples(part: Any) -> list[Pixels]:
    try:
        stored = part.asarray(maxworkers=1)
    except NotImplementedError as error:
        raise _undecodable(part.keyframe) from error
    stored = stored.astype(np.uint8 if stored.dtype == bool else stored.dtype.newbyteorder("="), copy=False)
    shape = part.keyframe.shaped  # Separate samples, depth, rows, columns and interleaved samples.
    return list(np.moveaxis(stored.reshape(-1, *shape), 1, -2).reshape(stacks.planes(part), *shape[2:4], -1))


def _interpret(pixels: Pixels, page: Any, tags: Picture) -> Picture:
    """Raw samples as grey or RGB, with alpha and further bands."""
    model = page.photometric
    bits = page.bitspersample
    extras = page.extrasamples
    metadata = replace(tags.metadata)
    if model in (PHOTOMETRIC.SEPARATED, *_LAB):
        colours = 3 if model in _LAB else 4
        if pixels.shape[-1] not in (colours, colours + 1, colours + len(extras)):
            raise UnsupportedError(f"its {pixels.shape[-1]} channels are not CMYK or Lab; convert it to RGB first")
        picture = Picture(pixels, Layout(colours), metadata, list(tags.notes))
        return colour.from_lab(picture, model == PHOTOMETRIC.CIELAB) if model in _LAB else colour.from_cmyk(picture)

    colours = 1 if model in _GREY or pixels.shape[-1] < 3 else 3
    indices = pixels[..., 0]
    palette = model == PHOTOMETRIC.PALETTE and metadata.lookup_table is None
    if palette:
        table = page.colormap.T
        table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)  # Some writers store 8-bit levels.
        rest = fill_depth(pixels[..., 1:], bits) >> 8 * (pixels.itemsize - 1)
        pixels = np.dstack([table[indices], rest.astype(np.uint8)])
        colours = 3
    elif isinstance(bits, int) and bits <= 8 and pixels.dtype.kind == "u":
        pixels = fill_depth(pixels, bits)
        if model == PHOTOMETRIC.MINISWHITE:
            pixels[..., 0] = ~pixels[..., 0]
    else:  # Counts, which keep their values.
        metadata.white_is_zero = model == PHOTOMETRIC.MINISWHITE
        metadata.bits = bits if pixels.dtype == np.uint16 and bits < 16 else None
    if not extras and (colours, pixels.shape[-1]) == (3, 4):  # Old programs wrote RGBA without the tag.
        extras = (EXTRASAMPLE.UNASSALPHA,)
    kinds = dict(enumerate(extras, pixels.shape[-1] - len(extras)))
    alpha = next((index for index, kind in kinds.items() if index >= colours and kind != EXTRASAMPLE.UNSPECIFIED), None)
    picture = Picture(pixels, Layout(colours, alpha), metadata, tags.notes)
    if alpha and kinds[alpha] == EXTRASAMPLE.ASSOCALPHA:
        unpremultiply(picture)
    if palette and metadata.nodata is not None:
        _hide(picture, indices == metadata.nodata)
        metadata.nodata = None
    return picture


def _hide(picture: Picture, hidden: np.ndarray) -> None:
    """Make these pixels transparent."""
    if picture.layout.alpha is None:
        picture.layout = picture.layout._replace(alpha=picture.pixels.shape[-1])
        picture.pixels = np.pad(picture.pixels, ((0, 0), (0, 0), (0, 1)), constant_values=picture.peak)
    picture.pixels[hidden, picture.layout.alpha] = 0


def _through_libtiff(file: BinaryIO, page: Any, tags: Picture) -> Picture:
    """Raw YCbCr, LogLuv and old-style JPEG, as 8-bit RGB."""
    file.seek(0)
    try:
        pixels = imagecodecs.tiff_decode(file.read(), index=page.index, asrgb=True)[..., :3]
    except (imagecodecs.TiffError, ValueError, TypeError) as error:
        raise _undecodable(page) from error  # The file is complete, so the fault is more likely ours than its own.
    if page.photometric == PHOTOMETRIC.LOGLUV:
        tags.notes.append("converted from LogLuv to 8-bit RGB")
    pixels = np.flip(pixels, _LIBTIFF_FLIPS.get(int(page.tags.valueof(Tag.Orientation, 1)), ()))
    return replace(tags, pixels=np.ascontiguousarray(pixels))


def _read_tags(file: BinaryIO, tiff: tifffile.TiffFile, page: Any) -> Picture:
    """A picture that has all but its pixels."""

    def stored(code: int) -> bytes:
        """As in the file: writers disagree on these tags' types."""
        if code not in page.tags:
            return b""
        file.seek(page.tags[code].valueoffset)
        return file.read(page.tags[code].valuebytecount)

    metadata = Metadata(page.iccprofile, xmp=stored(XMP), planar=page.shaped[0] > 1)
    picture = Picture(np.empty(0), Layout(3), metadata)
    exif.read(picture, file, page.offset, tiff.is_bigtiff)
    exif.parse_iptc(picture, stored(IPTC))
    metadata.exif[exif.ORIENTATION] = TiffTags.SHORT, int(page.tags.valueof(Tag.Orientation, 1))
    if Tag.XResolution in page.tags:
        x, y = page.get_resolution()
        unit = {**geometry.TIFF_UNITS, 4: "mm", 5: "um"}.get(page.resolutionunit, "")
        metadata.resolution = geometry.Resolution.stated(x, y, unit)
    metadata.geotiff = {code: page.tags.valueof(code) for code in geometry.TYPES if code in page.tags}
    if geometry.NAMES in metadata.geotiff:  # The keys point into it by position.
        metadata.geotiff[geometry.NAMES] = stored(geometry.NAMES)
    metadata.gdal = exif.decode(stored(geometry.GDAL_METADATA))
    if declared := exif.decode(stored(geometry.GDAL_NODATA)):
        try:
            metadata.nodata = float(declared.replace(",", "."))
        except ValueError:
            picture.notes.append("the nodata value is no number, and is left out")
    if 37724 in page.tags:
        picture.notes.append("Photoshop's layers are left out")
    unreadable, _ = _entries(file, tiff, page)
    if unreadable:
        picture.notes.append(f"the TIFF tags {sorted(unreadable)} cannot be read; left out")
    return picture
