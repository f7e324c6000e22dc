"""Reading and writing pictures, whatever their format, and fitting a picture into what a format can hold."""

import struct
import zlib
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from udke_jax.imagefiles import colour, exif, formats, nodata
from udke_jax.imagefiles.formats import Format
from udke_jax.imagefiles.picture import (
    Floats,
    Layout,
    Picture,
    UnsupportedError,
    from_float,
    is_fraction,
    split_alpha,
    to_rgb,
    upright,
)
from udke_jax.resources import TooLargeError
from udke_jax.storage.paths import write_bytes

# What the decoders raise on bytes that make no sense.
_DAMAGE = (OSError, SyntaxError, ValueError, RuntimeError, EOFError, struct.error, zlib.error)
_CONFUSION = (LookupError, TypeError, ArithmeticError)  # They raise these too, but so would a fault of ours.
_DEPTH_NAMES = {"uint8": "8-bit", "uint16": "16-bit", "float32": "float"}


def _codec(name: str) -> Any:
    """Imported when first needed, since each brings a library of its own."""
    return import_module(f"udke_jax.imagefiles.{name}")


def read(path: Path) -> Picture:
    """The file's one picture, upright. A file of several is refused."""
    formats.by_content(path)
    with path.open("rb") as file:
        return decode(file, str(path))


def decode(file: BinaryIO, name: str) -> Picture:
    """The same for an open file that can seek. Errors call it `name`."""
    return decode_pages(file, name, single=True)[0]


def decode_pages(file: BinaryIO, name: str, single: bool = False) -> list[Picture]:
    """Every page of a TIFF, or another format's one picture. What is past a limit is refused from its header."""
    kind = formats.identify(file.read(formats.HEADER), name)
    file.seek(0)
    codec = _codec(kind.codec)
    try:
        pages = codec.read(file, single) if kind is formats.TIFF else codec.read(file, kind)
    except (TooLargeError, UnsupportedError) as error:
        raise type(error)(f"{name}: {error}") from error
    except _DAMAGE as error:
        detail = str(error).strip().partition("\n")[0]
        raise ValueError(f"{name}: damaged or truncated {kind.name} file ({detail})") from error
    except _CONFUSION as error:
        raise ValueError(
            f"{name}: cannot decode this {kind.name} file ({error!r}). It may be truncated; if other programs open it, "
            "the fault is ours"
        ) from error
    for page in pages:
        metadata = page.metadata
        if kind is not formats.TIFF:  # There the two are the same tags.
            metadata.resolution = metadata.resolution or exif.resolution(metadata)
        if not metadata.profile and not metadata.colour_chunks:
            metadata.profile = colour.from_exif(metadata, page.layout.colours == 1, page.notes)
        _, orientation = metadata.exif.get(exif.ORIENTATION, (0, 1))
        if orientation in range(2, 9):
            page.pixels = upright(page.pixels, orientation)
            page.metadata = replace(metadata, turned=True)  # A stack's pages share theirs.
            if orientation > 4 and (size := metadata.resolution):
                page.metadata.resolution = size._replace(x=size.y, y=size.x)
    return pages


def lossless_format(file: BinaryIO, kind: Format) -> Format:
    """A format that is written, and that holds the samples of this file of format `kind` as they are."""
    wide = kind is formats.JXL and _codec("jxl").needs_tiff(file)
    return formats.TIFF if kind is formats.TIFF or wide else formats.PNG


def check_fits(kind: Format, height: int, width: int) -> None:
    if max(height, width) > kind.longest:
        others = "TIFF" if max(height, width) > formats.PNG.longest else "PNG or TIFF"
        raise TooLargeError(f"{kind.name} cannot hold a side of {max(height, width)} pixels; write {others}")


def check_holds(kind: Format, pages: list[Picture]) -> None:
    """Refuse, before any work, a format that would lose pages or change colours."""
    if len(pages) > 1 and kind is not formats.TIFF:
        raise ValueError(f"{kind.name} cannot hold its {len(pages)} pages; write TIFF")
    _fit(replace(pages[0], pixels=pages[0].pixels[:1, :1]), kind)


def encode_pages(pages: list[Picture], kind: Format) -> tuple[bytes, list[str]]:
    """The file's content, and what the format could not hold."""
    check_holds(kind, pages)
    check_fits(kind, *pages[0].pixels.shape[:2])
    fitted = [_fit(page, kind) for page in pages]
    try:
        if kind is formats.TIFF:
            content = _codec("tiff_writer").encode(fitted)
        else:
            content = _codec(kind.codec).encode(fitted[0], kind)
    except (RuntimeError, OSError, struct.error) as error:
        raise ValueError(f"cannot encode the picture as {kind.name}: {' '.join(str(error).split())}") from error
    return content, list(dict.fromkeys(note for page in fitted for note in page.notes))


def encode_picture(picture: Picture, kind: Format) -> tuple[bytes, list[str]]:
    """The same for one picture."""
    return encode_pages([picture], kind)


def encode(pixels: Floats, kind: Format, depth: str = "uint8") -> tuple[bytes, list[str]]:
    """The same for grey or RGB in [0, 1], then alpha if there is any."""
    return encode_picture(Picture(from_float(pixels, depth), Layout.usual(pixels.shape[-1])), kind)


def write(path: Path, pixels: Floats, depth: str = "uint8") -> None:
    write_bytes(path, encode(pixels, formats.by_name(path), depth)[0])


def as_shown(picture: Picture) -> Floats:
    """Grey or RGB, then any alpha, with white at 1. Floats keep their values."""
    shown = picture.pixels.take(picture.shown_channels(), -1).astype(np.float32, copy=False)
    shown /= np.float32(picture.peak)
    if picture.metadata.white_is_zero:
        shown[..., 0] = 1 - shown[..., 0]
    return shown


def stretched(picture: Picture) -> tuple[Floats, tuple[float, float]]:
    """The same within [0, 1] and with nodata black, and the values that became black and white."""
    if is_fraction(picture.pixels):
        return as_shown(picture).clip(0, 1), (0, 1)
    values, alpha = split_alpha(picture.pixels[..., picture.shown_channels()])
    missing = nodata.find(values, picture.metadata.nodata)
    black, white = nodata.black_and_white(values, missing)
    shown = (np.where(False if missing is None else missing, black, values.astype(float)) - black) / (white - black)
    shown = 1 - shown if picture.metadata.white_is_zero else shown
    if alpha is not None:
        shown = np.dstack([shown, alpha / picture.peak])
    return shown.astype(np.float32), (black, white)


def _fit(picture: Picture, kind: Format) -> Picture:
    """A picture that the format's encoder can take as it is, and change. Its notes say what that cost."""
    metadata = replace(picture.metadata, exif=dict(picture.metadata.exif))
    fitted = Picture(picture.pixels, picture.layout, metadata)
    if kind is not formats.PNG:
        try:
            metadata.profile = colour.as_profile(metadata, picture.layout.colours == 1)
        except ValueError as label:
            raise ValueError(f"{kind.name} cannot hold {label}, so the colours would change; write PNG") from label
    if kind is formats.TIFF:
        return fitted
    _fit_samples(fitted, kind)
    for name, held in (
        ("the georeferencing", metadata.geotiff),
        ("the nodata value", metadata.nodata is not None and not np.isnan(metadata.nodata)),
        ("the bands' names, units and scales", "<Item" in metadata.gdal),
        ("ImageJ's intensity calibration", "cf" in metadata.imagej),
    ):
        if held:
            fitted.notes.append(f"{kind.name} cannot hold {name}; left out, but TIFF would keep it")
    fitted.pixels = fitted.pixels.ravel().reshape(fitted.pixels.shape)  # With the strides that encoders expect.
    return fitted


def _fit_samples(picture: Picture, kind: Format) -> None:
    def note(what: str) -> None:
        picture.notes.append(f"{kind.name} cannot hold {what}")

    metadata = picture.metadata
    channels = picture.shown_channels()
    colours = 3 if len(channels) > 2 else 1
    bands = picture.layout.bands(picture.pixels.shape[-1])
    if bands:
        note(f"further bands; only the first {colours} are written, but TIFF would keep each")
    to_rgb_format = colours == 1 and not kind.grey
    profile = metadata.profile if to_rgb_format or not kind.profile or colours != picture.layout.colours else None
    if profile:
        metadata.profile = None
        if profile[16:20] != (b"GRAY" if colours == 1 else b"RGB "):  # Viewers ignore one of another colour model.
            profile = None
    depth = picture.pixels.dtype.name
    flatten = picture.layout.alpha is not None and not kind.alpha
    if depth in kind.depths and not (flatten or profile or metadata.bits or metadata.white_is_zero):
        pixels = picture.pixels[..., channels] if bands else picture.pixels
    else:
        shown, (black, white) = stretched(picture)
        if depth not in kind.depths or metadata.bits:
            old = f"{metadata.bits}-bit" if metadata.bits else _DEPTH_NAMES.get(depth, depth)
            depth = kind.depths[-1]
            note(f"{old} samples; written as {_DEPTH_NAMES[depth]}")
        if (black, white) != (0, 1):
            picture.notes.append(f"the range {black:g} to {white:g} was mapped onto black to white")
        if metadata.white_is_zero:
            note("a picture whose zero is white; the values are inverted")
        if picture.pixels.dtype.kind == "f" and nodata.find(picture.pixels, metadata.nodata) is not None:
            note("NaN or nodata samples; written as black")
        if profile:
            try:
                shown[..., :colours] = colour.convert(shown[..., :colours], profile)[..., :colours]
            except RuntimeError as error:
                raise ValueError(f"{kind.name} cannot hold its ICC profile, which is unusable; write PNG") from error
            note("the ICC profile; converted to sRGB")
        if flatten:
            note("transparency (alpha); laid over white")
            shown = to_rgb(shown)[..., :colours]
        pixels = from_float(shown, depth)
    if to_rgb_format:
        note("grey; written as RGB")
        pixels = np.dstack([pixels[..., :1], pixels[..., :1], pixels])
    picture.pixels = pixels
