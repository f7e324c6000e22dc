"""Reading and writing pictures. libvips does the work; Pillow handles BMP, which libvips lacks."""

from __future__ import annotations

import dataclasses
import io
import logging
import struct
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
import pyvips
from PIL import BmpImagePlugin, Image, JpegImagePlugin, PngImagePlugin

from udke_jax.io import formats
from udke_jax.io.atomic import write_bytes
from udke_jax.io.pixels import from_float, split_alpha, to_float, to_rgb

if TYPE_CHECKING:
    from collections.abc import Callable
    from pathlib import Path

    from jaxtyping import Float, Shaped

MAX_PIXELS = 250_000_000
_LOADERS = {"PNG": "pngload_source", "JPEG": "jpegload_source", "TIFF": "tiffload_source", "WebP": "webpload_source"}
_DEPTH_NAMES = {"uint8": "8-bit", "uint16": "16-bit", "float32": "float"}

# libvips logs what it also raises; without a handler Python would print it a second time.
logging.getLogger("pyvips").addHandler(logging.NullHandler())


@dataclasses.dataclass
class Picture:
    pixels: Shaped[np.ndarray, "h w c"]  # uint8, uint16 or float32; grey or RGB, then alpha if there is any.
    profile: bytes | None = None
    notes: list[str] = dataclasses.field(default_factory=list)  # What the file held that `pixels` does not.


class TooLargeError(ValueError):
    """Raised from the header alone."""


def read(path: Path, admit: Callable[[int, int, int], None] | None = None) -> Picture:
    """Decode upright. `admit(height, width, channels)` is called before decoding and may raise TooLargeError."""
    kind = formats.by_content(path)

    def check(height: int, width: int, channels: int) -> None:
        if height * width > MAX_PIXELS:
            raise TooLargeError(f"{width}x{height} is past the limit of {MAX_PIXELS // 10**6} megapixels")
        if admit:
            admit(height, width, channels)

    with path.open("rb") as file:
        try:
            return _read_bmp(file, check) if kind is formats.BMP else _read_vips(file, kind, check)
        except TooLargeError as error:
            raise TooLargeError(f"{path}: {error}") from None
        except (pyvips.Error, OSError, SyntaxError, ValueError, struct.error) as error:
            detail = (getattr(error, "detail", "") or str(error)).strip().partition("\n")[0]
            raise ValueError(f"{path}: damaged or truncated {kind.name} file ({detail})") from error


def read_rgb(path: Path) -> Float[np.ndarray, "h w 3"]:
    rgb = to_rgb(read(path).pixels)
    if not np.isfinite(rgb).all():
        raise ValueError(f"{path}: the picture holds NaN or infinity")
    return rgb


def _read_bmp(file: BinaryIO, check: Callable[[int, int, int], None]) -> Picture:
    image = BmpImagePlugin.BmpImageFile(file)
    mode = {"1": "L", "L": "L", "RGBA": "RGBA"}.get(image.mode, "RGB")
    check(image.height, image.width, len(mode))
    return Picture(np.atleast_3d(np.asarray(image.convert(mode))))


def _read_vips(file: BinaryIO, kind: formats.Format, check: Callable[[int, int, int], None]) -> Picture:
    source = pyvips.Source.new_from_descriptor(file.fileno())
    image = getattr(pyvips.Image, _LOADERS[kind.name])(source, fail_on="error", access="sequential", revalidate=True)
    check(image.height, image.width, image.bands)
    image = image.copy_memory().autorot()
    profile = image.get("icc-profile-data") if image.get_typeof("icc-profile-data") else None
    frames, notes = image.get_n_pages(), []
    if image.interpretation in ("cmyk", "lab", "labs", "labq", "xyz"):
        notes.append(
            f"converted from {image.interpretation.upper()} to sRGB"
            + "; its ICC profile no longer applies" * bool(profile)
        )
        deep = image.format != "uchar" and image.interpretation != "labq"
        image, profile = image.colourspace("rgb16" if deep else "srgb"), None
    pixels = image.numpy().reshape(image.height, image.width, image.bands)
    if pixels.shape[-1] > 4:
        notes.append(f"only the first 3 of {pixels.shape[-1]} channels are used")
        pixels = pixels[..., :3]
    if pixels.dtype.name not in _DEPTH_NAMES:
        notes.append(f"{pixels.dtype.name} samples were converted to float32")
        pixels = to_float(pixels)
    if (frames := max(frames, _hidden_frames(file, kind))) > 1:
        notes.append(f"only the first of {frames} frames is used")
    return Picture(pixels, profile, notes)


def _hidden_frames(file: BinaryIO, kind: formats.Format) -> int:
    """libvips does not count the frames of an animated PNG or a multi-picture JPEG."""
    file.seek(0)
    opener = {"PNG": PngImagePlugin.PngImageFile, "JPEG": JpegImagePlugin.jpeg_factory}.get(kind.name)
    try:
        return getattr(opener(file), "n_frames", 1) if opener else 1
    except (OSError, SyntaxError, ValueError):  # Pillow is stricter about metadata; the pixels did decode.
        return 1


def check_fits(kind: formats.Format, height: int, width: int) -> None:
    if max(height, width) > kind.longest:
        raise TooLargeError(f"{kind.name} cannot hold a side of {max(height, width)} pixels; write PNG or TIFF")


def encode(
    pixels: Float[np.ndarray, "h w c"], kind: formats.Format, depth: str = "uint8", profile: bytes | None = None
) -> tuple[bytes, list[str]]:
    """The file's content, and what the format could not hold."""
    check_fits(kind, *pixels.shape[:2])
    notes = []
    colour, alpha = split_alpha(pixels)
    if depth not in kind.depths:
        notes.append(
            f"{kind.name} cannot hold {_DEPTH_NAMES[depth]} samples; written as {_DEPTH_NAMES[kind.depths[-1]]}"
        )
        depth = kind.depths[-1]
    if alpha is not None and not kind.alpha:
        notes.append(f"{kind.name} cannot hold transparency (alpha); laid over white")
        pixels = to_rgb(pixels)[..., : colour.shape[-1]]
    as_colour = colour.shape[-1] == 1 and not kind.grey
    if as_colour:
        notes.append(f"{kind.name} cannot hold grey; written as RGB")
        pixels = np.concatenate([colour, colour, pixels], -1)
    if profile and (as_colour or not kind.profile):
        notes.append(f"{kind.name} cannot hold the ICC profile; left out")
        profile = None
    stored = from_float(pixels, depth)
    if kind is formats.BMP:
        buffer = io.BytesIO()
        Image.fromarray(stored[..., 0] if stored.shape[-1] == 1 else stored).save(buffer, "BMP")
        return buffer.getvalue(), notes
    return _encode_vips(np.ascontiguousarray(stored), kind, profile), notes


def _encode_vips(stored: Shaped[np.ndarray, "h w c"], kind: formats.Format, profile: bytes | None) -> bytes:
    height, width, channels = stored.shape
    band, grey, colour = {
        "uint8": ("uchar", "b-w", "srgb"),
        "uint16": ("ushort", "grey16", "rgb16"),
        "float32": ("float", "b-w", "scrgb"),
    }[stored.dtype.name]
    image = pyvips.Image.new_from_memory(stored.data.cast("B"), width, height, channels, band)
    image = image.copy(interpretation=grey if channels < 3 else colour)
    if profile:
        image.set_type(pyvips.GValue.blob_type, "icc-profile-data", profile)
    options: dict[str, dict[str, Any]] = {
        "PNG": {"compression": 4, "filter": "paeth"},
        "JPEG": {"Q": 95, "subsample_mode": "off"},
        "TIFF": {"compression": "deflate", "bigtiff": stored.nbytes > 2**31},
        "WebP": {"lossless": True, "effort": 1},
    }
    try:
        return image.write_to_buffer(kind.suffixes[0], keep="icc", **options[kind.name])
    except pyvips.Error as error:
        raise ValueError(f"cannot encode the picture as {kind.name}: {' '.join(str(error).split())}") from error


def write(path: Path, pixels: Float[np.ndarray, "h w c"], depth: str = "uint8") -> None:
    write_bytes(path, encode(pixels, formats.by_name(path), depth)[0])
