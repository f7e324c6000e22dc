"""A decoded picture: its samples, what they mean, and what else its file said."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped
from numpy.typing import DTypeLike

from udke_jax.imagefiles.geometry import Resolution
from udke_jax.resources import TooLargeError, check_size

Pixels = Shaped[np.ndarray, "h w c"]
Floats = Float[np.ndarray, "h w c"]
Exif = dict[tuple[int, int], tuple[int, Any]]  # From a field's directory and tag to its type and value.
Iptc = dict[tuple[int, int], list[bytes]]  # By record and number.

MAX_BANDS = 1024
MAX_PAGES = 10_000
MAX_SAMPLES = 4 * 10**9  # Of all pages and bands together.
GAIN_MAP = "the HDR gain map is left out, so the result is the standard-range picture"


class UnsupportedError(ValueError):
    """The file may well be valid, but we cannot do it justice."""


class Layout(NamedTuple):
    """The first `colours` channels are grey or RGB. Any other channel but `alpha` is a band of its own."""

    colours: int
    alpha: int | None = None

    @classmethod
    def usual(cls, channels: int) -> Layout:
        return cls(1 if channels < 3 else 3, channels - 1 if channels in (2, 4) else None)

    def bands(self, channels: int) -> list[int]:
        return [channel for channel in range(self.colours, channels) if channel != self.alpha]


@dataclass
class Metadata:
    """Everything that a file says besides its samples, in a form that does not depend on its format."""

    # What the samples mean.
    profile: bytes | None = None  # ICC.
    colour_chunks: dict[bytes, bytes] = field(default_factory=dict)  # cICP, gAMA and so on, as in PNG.
    resolution: Resolution | None = None
    nodata: float | None = None
    bits: int | None = None  # Of a packed TIFF, whose white is below its type's.
    white_is_zero: bool = False
    # How a TIFF arranges them.
    stack: tuple[int, ...] = ()  # The leading axes of the array that this is a page of.
    axes: str = ""  # The letters of all that array's axes, as tifffile has them, if the file describes it.
    planar: bool = False  # Whether the channels come before the rows.
    lookup_table: np.ndarray | None = None  # The colours in which ImageJ shows intensities.
    imagej: dict[str, Any] = field(default_factory=dict)
    ome: dict[str, Any] | None = None  # The attributes of Pixels, and under "Channel" each channel's.
    # Where they lie on a map.
    geotiff: dict[int, Any] = field(default_factory=dict)  # By TIFF tag.
    gdal: str = ""  # GDAL's XML, which holds each band's name, unit, scale and offset.
    turned: bool = False  # Whether the picture was turned upright, which maps do not expect.
    # Who took the picture, when, where and of what.
    exif: Exif = field(default_factory=dict)
    big_endian: bool = False  # EXIF's order is kept, since comments in UTF-16 and makers' notes are opaque bytes.
    xmp: bytes | None = None
    iptc: Iptc = field(default_factory=dict)
    text: dict[str, str] = field(default_factory=dict)  # By PNG's keywords.


@dataclass
class Picture:
    pixels: Pixels  # In the file's own type and units.
    layout: Layout
    metadata: Metadata = field(default_factory=Metadata)
    notes: list[str] = field(default_factory=list)  # What the file held that this does not.
    jpeg_table: Float[np.ndarray, "8 8"] | None = None  # The steps of a JPEG file's brightness.

    @property
    def peak(self) -> float:
        """The value of white and of full opacity: 1 for floats, and else the largest that the file can hold."""
        return 2**self.metadata.bits - 1 if self.metadata.bits else opaque(self.pixels.dtype)

    def shown_channels(self) -> list[int]:
        """Grey or RGB, then alpha if there is any: what a viewer would show. Three bands make a false colour."""
        plain = [*range(self.layout.colours), *self.layout.bands(self.pixels.shape[-1])]
        colours = plain[:3] if len(plain) >= 3 else plain[:1]
        return colours if self.layout.alpha is None else [*colours, self.layout.alpha]


def check_limits(height: int, width: int, bands: int, pages: int = 1, samples: int = 0) -> None:
    """Refuse, from its header, a file that is past a limit or would not fit in memory.

    `samples` counts those of all pages, if they differ in size.
    """
    samples = samples or height * width * bands * pages
    for count, limit, name in (
        (bands, MAX_BANDS, "bands"),
        (pages, MAX_PAGES, "pages"),
        (samples, MAX_SAMPLES, "samples"),
    ):
        if count > limit:
            raise TooLargeError(f"it is past the limit of {limit:,} {name}; split or crop it")
    check_size(height, width, samples // max(height * width, 1))


def refuse_frames(count: int) -> None:
    """Only a TIFF's pages are restored, and no first frame is passed off as the file."""
    if count > 1:
        raise UnsupportedError(
            f"it is an animation or a burst of {count} frames; save them as single pictures, or as a TIFF's pages"
        )


def opaque(dtype: np.dtype) -> float:
    return 1.0 if dtype.kind == "f" else float(np.iinfo(dtype).max)


def upright(pixels: Pixels, orientation: int) -> Pixels:
    """Turned as EXIF's orientation, from 1 to 8, asks."""
    down = -1 if orientation in (3, 4, 7, 8) else 1
    across = -1 if orientation in (2, 3, 6, 7) else 1
    return np.ascontiguousarray((pixels.swapaxes(0, 1) if orientation > 4 else pixels)[::down, ::across])


def fill_depth(pixels: Pixels, bits: int) -> Pixels:
    """Stretch samples of `bits` bits over their unsigned type, so that white stays white."""
    if pixels.dtype.kind != "u" or bits >= 8 * pixels.itemsize:
        return pixels
    levels = np.rint(np.linspace(0, opaque(pixels.dtype), 2**bits)).astype(pixels.dtype)
    return levels.take(pixels, mode="clip")


def unpremultiply(picture: Picture) -> None:
    pixels = picture.pixels
    colour = pixels[..., : picture.layout.colours]
    cover: Floats = pixels[..., picture.layout.alpha, None] / np.float32(picture.peak)
    straight = colour / np.where(cover > 0, cover, 1)
    colour[:] = straight if pixels.dtype.kind == "f" else np.rint(straight).clip(0, picture.peak)


def is_fraction(pixels: Pixels) -> bool:
    """Whether the type's peak is white."""
    return pixels.dtype.kind == "u" and pixels.itemsize <= 2


def to_float(pixels: Shaped[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """Integers are divided by their type's peak, never by the picture's: a dark picture stays dark."""
    floats = pixels.astype(np.float32, copy=False)
    return floats / np.float32(np.iinfo(pixels.dtype).max) if pixels.dtype.kind in "ui" else floats


def from_float(pixels: Float[np.ndarray, "*shape"], dtype: DTypeLike) -> Shaped[np.ndarray, "*shape"]:
    if np.dtype(dtype).kind == "f":
        return pixels.astype(dtype, copy=False)
    out = np.empty(pixels.shape, dtype)
    for top in range(0, len(out), 256):  # In strips, so that a large picture is never copied whole.
        out[top : top + 256] = np.rint(pixels[top : top + 256].clip(0, 1) * np.iinfo(out.dtype).max)
    return out


def split_alpha(pixels: Pixels) -> tuple[np.ndarray, Pixels | None]:
    return (pixels[..., :-1], pixels[..., -1:]) if pixels.shape[-1] in (2, 4) else (pixels, None)


def to_rgb(pixels: Pixels) -> Float[np.ndarray, "h w 3"]:
    """Float RGB, with any transparency laid over white."""
    colour, alpha = split_alpha(to_float(pixels))
    if alpha is not None:
        colour = colour * alpha + (1 - alpha)
    return np.broadcast_to(colour, (*colour.shape[:2], 3))
