"""Reading the pictures of a training or test set into [0, 1]. A set has one range, which no single picture decides."""

import contextlib
import dataclasses
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from udke_jax.imagefiles import formats, images, nodata
from udke_jax.imagefiles.picture import Floats, Picture, Pixels, is_fraction, opaque, split_alpha, to_float

Range = tuple[float, float]  # The values of black and white.
_FOURTEEN_BITS = 2**14 - 1


def parse_range(given: str | float | Sequence[float] | None) -> Range | None:
    """`WHITE` or `BLACK,WHITE`, as text or as numbers."""
    if given is None or (isinstance(given, str) and not given):
        return None
    with contextlib.suppress(ValueError, TypeError):
        ends = [float(end) for end in (given.split(",") if isinstance(given, str) else np.atleast_1d(given))]
        black, white = [0.0, *ends] if len(ends) == 1 else ends
        if -math.inf < black < white < math.inf:
            return black, white
    raise ValueError(f"the range is {given!r}, but must be WHITE or BLACK,WHITE, as in 4095 or -1000,3000")


class Ranges(NamedTuple):
    """Of a set's 16-bit and float files. In 8-bit ones, white is always 255."""

    uint16: Range | None = None  # None where the type's peak is white, or the file says what is.
    other: Range | None = None  # Of floats, and of signed and wider integers. None for floats from 0 to 1.
    description: str = "range 0 to 255"

    def read(self, path: Path) -> Floats:
        """Grey or RGB, with any transparency laid over white. A file of several pictures is refused."""
        picture = images.read(path)
        if fault := _missing(picture):
            raise ValueError(f"{path}: the picture holds {fault}")
        pixels = picture.pixels[..., picture.shown_channels()]
        if self._range_of(pixels) is None:
            return Ranges().scaled(images.as_shown(picture), str(path))
        shown = self.scaled(pixels, str(path))
        return 1 - shown if picture.metadata.white_is_zero else shown

    def scaled(self, pixels: Pixels, name: str) -> Floats:
        """Values up to 2% beyond the range, as noise leaves them, are clipped. More means that the range is wrong."""
        colour, alpha = split_alpha(pixels)
        if ends := self._range_of(pixels):
            black, white = ends
            colour = ((colour.astype(np.float64) - black) / (white - black)).astype(np.float32)
            if not _near_unit(colour.min(), colour.max(), slack=0.02):
                raise ValueError(f"{name} has values beyond the range {black:g} to {white:g}; give one that holds them")
            colour = colour.clip(0, 1)
        colour = to_float(colour)
        if alpha is None:
            return colour
        cover = alpha / np.float32(opaque(alpha.dtype))
        return (colour * cover + (1 - cover)).astype(np.float32)

    def _range_of(self, pixels: Pixels) -> Range | None:
        return {"uint8": None, "uint16": self.uint16}.get(pixels.dtype.name, self.other)


@dataclasses.dataclass
class _Extent:
    low: float = math.inf
    high: float = -math.inf
    whole: bool = True
    floats: bool = True

    def add(self, values: Pixels) -> None:
        self.low = min(self.low, float(values.min()))
        self.high = max(self.high, float(values.max()))
        self.whole &= values.dtype.kind != "f" or bool((values == np.rint(values)).all())
        self.floats &= values.dtype.kind == "f"


def find_ranges(paths: Iterable[Path], given: Range | None, name: object, flag: str = "--range=") -> Ranges:
    """What black and white are in these files. If that cannot be known, the error names `flag` as the remedy."""
    if given:
        return Ranges(given, given, f"range {given[0]:g} to {given[1]:g} as given")
    uint16 = _Extent()
    other = _Extent()
    stated = set[float]()  # The whites that are certain.
    for path in paths:
        with contextlib.suppress(ValueError, OSError):  # It is named when it is read.
            known = _stored_type(path)
            if known == "uint8":
                stated.add(255)
            elif not (known == "uint16" and uint16.high > _FOURTEEN_BITS):
                _note(images.read(path), uint16, other, stated)
    ranges = Ranges()
    unknown = f"so their range cannot be known. Give it as {flag}WHITE or {flag}BLACK,WHITE"
    if 0 < uint16.high <= _FOURTEEN_BITS:
        bits = next(bits for bits in (8, 10, 12, 14) if uint16.high < 2**bits)
        raise ValueError(
            f"the 16-bit pictures of {name} reach only {uint16.high:g}, {unknown}: {2**bits - 1} if they hold "
            f"{bits}-bit data, and 65535 if they are dark photos"
        )
    if uint16.high >= 0:
        stated.add(65535)
    if other.low <= other.high:
        if other.floats and _near_unit(other.low, other.high, slack=0.5) and not 0 < other.high < 1 / 256:
            stated.add(1)
        elif other.whole and other.low >= 0 and 127 < other.high <= 255:
            ranges = Ranges(other=(0, 255))
            stated.add(255)
        else:
            raise ValueError(f"the pictures of {name} hold values from {other.low:g} to {other.high:g}, {unknown}")
    whites = " or ".join(f"{white:g}" for white in sorted(stated or [255]))
    return ranges._replace(description=f"range 0 to {whites}" + " by type" * (len(stated) > 1))


def _note(picture: Picture, uint16: _Extent, other: _Extent, stated: set[float]) -> None:
    metadata = picture.metadata
    values, _ = split_alpha(picture.pixels[..., picture.shown_channels()])
    if values.dtype == np.uint8 or metadata.bits:
        stated.add(2 ** (metadata.bits or 8) - 1)
    elif values.dtype == np.uint16:
        labelled = metadata.profile or metadata.colour_chunks.keys() & {b"sRGB", b"cICP"}  # A photo, however dark.
        uint16.add(np.full((1, 1, 1), 65535, np.uint16) if labelled else values)
    elif not _missing(picture):
        other.add(values)


def _stored_type(path: Path) -> str | None:
    """Where the header tells it at once, which spares decoding a whole set twice."""
    kind = formats.by_content(path)
    if kind is formats.PNG:
        with path.open("rb") as file:
            return "uint16" if file.read(25)[24:] == b"\x10" else "uint8"
    return "uint8" if kind in (formats.JPEG, formats.WEBP, formats.BMP, formats.GIF) else None


def _missing(picture: Picture) -> str:
    pixels = picture.pixels
    if is_fraction(pixels):
        return ""
    if not np.isfinite(pixels).all():
        return "NaN or infinity"
    fill = nodata.undeclared(pixels) if picture.metadata.nodata is None else picture.metadata.nodata
    return "" if nodata.find(pixels, fill) is None else "nodata values"


def _near_unit(low: float, high: float, slack: float) -> bool:
    return -slack <= low and high <= 1 + slack
