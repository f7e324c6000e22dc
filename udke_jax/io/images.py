"""Reading and writing pictures, whatever their format."""

from __future__ import annotations

import struct
import zlib
from importlib import import_module
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
import pyvips
from PIL.ExifTags import Base as Tag

from udke_jax.io import fitting, formats, nodata
from udke_jax.io.atomic import write_bytes
from udke_jax.io.metadata import colour, exif, geotiff
from udke_jax.io.metadata.record import Metadata
from udke_jax.io.picture import Admit, Layout, Picture, TooLargeError, UnsupportedError
from udke_jax.io.pixels import from_float, to_rgb

if TYPE_CHECKING:
    from pathlib import Path

    from jaxtyping import Float

MAX_PIXELS = 250_000_000
_CODECS = {"HEIC": "heif", "AVIF": "heif", "JPEG XL": "jxl"}
# What the decoders raise on bytes that make no sense.
_DAMAGE = (
    *(pyvips.Error, OSError, SyntaxError, ValueError, RuntimeError, EOFError, LookupError, TypeError),
    *(ArithmeticError, struct.error, zlib.error),
)


def _codec(name: str) -> Any:
    """Imported when first needed, since each brings a library of its own."""
    return import_module(f"udke_jax.io.codecs.{name}")


def read(path: Path, admit: Admit | None = None) -> Picture:
    """Decode upright. `admit(height, width, channels)` is called before decoding and may raise TooLargeError."""
    formats.by_content(path)
    with path.open("rb") as file:
        picture = decode(file, str(path), admit)
    for sidecar in geotiff.sidecars(path):
        picture.notes.append(f"the georeferencing in {sidecar.name} is not carried over")
    return picture


def decode(file: BinaryIO, name: str, admit: Admit | None = None) -> Picture:
    """The same for an open file that can seek. Errors call it `name`."""
    kind = formats.identify(file.read(formats.HEADER), name)
    file.seek(0)

    def check(height: int, width: int, channels: int) -> None:
        if height * width > MAX_PIXELS:
            raise TooLargeError(f"{width}x{height} is past the limit of {MAX_PIXELS // 10**6} megapixels")
        if admit:
            admit(height, width, channels)

    try:
        picture = _codec(_CODECS.get(kind.name, kind.name.lower())).read(file, check)
    except (TooLargeError, UnsupportedError) as error:
        raise type(error)(f"{name}: {error}") from None
    except _DAMAGE as error:
        detail = (getattr(error, "detail", "") or str(error)).strip().partition("\n")[0]
        raise ValueError(f"{name}: damaged or truncated {kind.name} file ({detail})") from error
    metadata = picture.metadata
    if kind is not formats.TIFF:  # There the two are the same tags.
        metadata.resolution = metadata.resolution or exif.resolution(metadata.exif)
    if not metadata.profile and not metadata.colour_chunks:
        metadata.profile = colour.from_exif(metadata.exif, picture.layout.colours == 1, picture.notes)
    _turn_upright(picture)
    return picture


def _turn_upright(picture: Picture) -> None:
    metadata = picture.metadata
    orientation = metadata.exif.get(exif.MAIN, Tag.Orientation)
    if orientation not in range(2, 9):
        return
    if orientation > 4:
        picture.pixels = picture.pixels.swapaxes(0, 1)
        if size := metadata.resolution:
            metadata.resolution = size._replace(x=size.y, y=size.x)
    down, across = -1 if orientation in (3, 4, 7, 8) else 1, -1 if orientation in (2, 3, 6, 7) else 1
    picture.pixels = np.ascontiguousarray(picture.pixels[::down, ::across])
    if metadata.geotiff:
        metadata.geotiff = {}
        picture.notes.append("the georeferencing is left out, since the picture had to be turned upright")


def read_rgb(path: Path) -> Float[np.ndarray, "h w 3"]:
    picture = read(path)
    if not np.isfinite(picture.pixels).all():
        raise ValueError(f"{path}: the picture holds NaN or infinity")
    if picture.pixels.dtype.kind == "f" and nodata.find(picture.pixels, None) is not None:
        raise ValueError(f"{path}: the picture holds nodata values")
    return to_rgb(fitting.as_shown(picture))


def lossless_format(file: BinaryIO, kind: formats.Format) -> formats.Format:
    """A format that is written, and that holds the samples of this file of format `kind` as they are."""
    floats = kind is formats.JXL and _codec("jxl").holds_floats(file)
    return formats.TIFF if kind is formats.TIFF or floats else formats.PNG


def check_fits(kind: formats.Format, height: int, width: int) -> None:
    if max(height, width) > kind.longest:
        raise TooLargeError(f"{kind.name} cannot hold a side of {max(height, width)} pixels; write PNG or TIFF")


def encode_picture(picture: Picture, kind: formats.Format) -> tuple[bytes, list[str]]:
    """The file's content, and what the format could not hold."""
    check_fits(kind, *picture.pixels.shape[:2])
    fitted = fitting.fit(picture, kind)
    try:
        return _codec("tiff_writer" if kind is formats.TIFF else kind.name.lower()).encode(fitted), fitted.notes
    except (RuntimeError, OSError, struct.error) as error:
        raise ValueError(f"cannot encode the picture as {kind.name}: {' '.join(str(error).split())}") from error


def encode(
    pixels: Float[np.ndarray, "h w c"], kind: formats.Format, depth: str = "uint8", profile: bytes | None = None
) -> tuple[bytes, list[str]]:
    """The same for grey or RGB in [0, 1], then alpha if there is any."""
    return encode_picture(Picture(from_float(pixels, depth), Layout.usual(pixels.shape[-1]), Metadata(profile)), kind)


def write(path: Path, pixels: Float[np.ndarray, "h w c"], depth: str = "uint8") -> None:
    write_bytes(path, encode(pixels, formats.by_name(path), depth)[0])
