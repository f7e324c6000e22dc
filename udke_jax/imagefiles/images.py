"""Reading and writing pictures, whatever their format."""

from __future__ import annotations

import struct
import zlib
from importlib import import_module
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
from PIL.ExifTags import Base as Tag

from udke_jax.imagefiles import fitting, formats
from udke_jax.imagefiles.metadata import colour, exif, geotiff
from udke_jax.imagefiles.metadata.record import Metadata
from udke_jax.imagefiles.picture import Layout, Picture, UnsupportedError, from_float, upright
from udke_jax.resources import TooLargeError
from udke_jax.storage.paths import write_bytes

if TYPE_CHECKING:
    from pathlib import Path

    from jaxtyping import Float


_CODECS = {"HEIC": "heif", "AVIF": "heif", "JPEG XL": "jxl"}
# What the decoders raise on bytes that make no sense.
_DAMAGE = (OSError, SyntaxError, ValueError, RuntimeError, EOFError, struct.error, zlib.error)
_CONFUSION = (LookupError, TypeError, ArithmeticError)  # They raise these too, but so would a fault of ours.


def _codec(name: str) -> Any:
    """Imported when first needed, since each brings a library of its own."""
    return import_module(f"udke_jax.imagefiles.codecs.{name}")


def read(path: Path) -> Picture:
    """Decode upright. A picture past the size limit or the free memory is refused from its header."""
    formats.by_content(path)
    with path.open("rb") as file:
        picture = decode(file, str(path))
    for sidecar in geotiff.sidecars(path):
        picture.notes.append(f"the georeferencing in {sidecar.name} is not carried over")
    return picture


def decode(file: BinaryIO, name: str) -> Picture:
    """The same for an open file that can seek. Errors call it `name`."""
    kind = formats.identify(file.read(formats.HEADER), name)
    file.seek(0)
    try:
        picture = _codec(_CODECS.get(kind.name, kind.name.lower())).read(file)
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
    picture.pixels = upright(picture.pixels, orientation)
    if orientation > 4 and (size := metadata.resolution):
        metadata.resolution = size._replace(x=size.y, y=size.x)
    if metadata.geotiff:
        metadata.geotiff = {}
        picture.notes.append("the georeferencing is left out, since the picture had to be turned upright")


def lossless_format(file: BinaryIO, kind: formats.Format) -> formats.Format:
    """A format that is written, and that holds the samples of this file of format `kind` as they are."""
    floats = kind is formats.JXL and _codec("jxl").holds_floats(file)
    return formats.TIFF if kind is formats.TIFF or floats else formats.PNG


def check_fits(kind: formats.Format, height: int, width: int) -> None:
    if max(height, width) > kind.longest:
        others = "TIFF" if max(height, width) > formats.PNG.longest else "PNG or TIFF"
        raise TooLargeError(f"{kind.name} cannot hold a side of {max(height, width)} pixels; write {others}")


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
