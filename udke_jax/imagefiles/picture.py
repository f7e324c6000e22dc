"""A decoded picture: its samples, what they mean, and what else its file said."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from udke_jax.imagefiles.metadata.record import Metadata

if TYPE_CHECKING:
    from jaxtyping import Float, Shaped
    from numpy.typing import DTypeLike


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


@dataclasses.dataclass
class Picture:
    pixels: Shaped[np.ndarray, "h w c"]  # In the file's own type and units.
    layout: Layout
    metadata: Metadata = dataclasses.field(default_factory=Metadata)
    notes: list[str] = dataclasses.field(default_factory=list)  # What the file held that this does not.
    jpeg_table: Float[np.ndarray, "8 8"] | None = None  # The steps of a JPEG file's brightness.

    def note_frames(self, count: int) -> None:
        if count > 1:
            self.notes.append(f"only the first of {count} frames is used")

    def shown_channels(self) -> list[int]:
        """Grey or RGB, then alpha if there is any: what a viewer would show. Three bands make a false colour."""
        plain = [*range(self.layout.colours), *self.layout.bands(self.pixels.shape[-1])]
        return plain[: 3 if len(plain) >= 3 else 1] + ([] if self.layout.alpha is None else [self.layout.alpha])


def opaque(dtype: np.dtype) -> float:
    return 1.0 if dtype.kind == "f" else float(np.iinfo(dtype).max)


def upright(pixels: Shaped[np.ndarray, "h w c"], orientation: int) -> Shaped[np.ndarray, "rows columns c"]:
    """Turned as EXIF's orientation, from 1 to 8, asks."""
    down, across = -1 if orientation in (3, 4, 7, 8) else 1, -1 if orientation in (2, 3, 6, 7) else 1
    return np.ascontiguousarray((pixels.swapaxes(0, 1) if orientation > 4 else pixels)[::down, ::across])


def fill_depth(pixels: Shaped[np.ndarray, "*shape"], bits: int) -> Shaped[np.ndarray, "*shape"]:
    """Stretch samples of `bits` bits over their unsigned type, so that white stays white."""
    if pixels.dtype.kind != "u" or bits >= 8 * pixels.itemsize:
        return pixels
    levels = np.rint(np.linspace(0, opaque(pixels.dtype), 2**bits)).astype(pixels.dtype)
    return levels.take(pixels, mode="clip")


def unpremultiply(pixels: Shaped[np.ndarray, "h w c"], layout: Layout) -> Shaped[np.ndarray, "h w c"]:
    peak, straight = opaque(pixels.dtype), pixels.copy()
    cover: Float[np.ndarray, "h w 1"] = pixels[..., layout.alpha, None] / np.float32(peak)
    colour = pixels[..., : layout.colours] / np.where(cover > 0, cover, 1)
    straight[..., : layout.colours] = colour if pixels.dtype.kind == "f" else np.rint(colour).clip(0, peak)
    return straight


def is_fraction(pixels: Shaped[np.ndarray, "*shape"]) -> bool:
    """Whether the type's peak is white."""
    return pixels.dtype.kind == "u" and pixels.itemsize <= 2


def to_float(pixels: Shaped[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """Integers are divided by their type's peak, never by the picture's: a dark picture stays dark."""
    floats = pixels.astype(np.float32, copy=False)
    return floats / np.float32(np.iinfo(pixels.dtype).max) if pixels.dtype.kind in "ui" else floats


def from_float(pixels: Float[np.ndarray, "h *rest"], dtype: DTypeLike) -> Shaped[np.ndarray, "h *rest"]:
    if np.dtype(dtype).kind == "f":
        return pixels.astype(dtype, copy=False)
    out = np.empty(pixels.shape, dtype)
    for top in range(0, len(out), 256):  # In strips, so that a large picture is never copied whole.
        out[top : top + 256] = np.rint(pixels[top : top + 256].clip(0, 1) * np.iinfo(out.dtype).max)
    return out


def split_alpha(pixels: Shaped[np.ndarray, "h w c"]) -> tuple[np.ndarray, Shaped[np.ndarray, "h w 1"] | None]:
    return (pixels[..., :-1], pixels[..., -1:]) if pixels.shape[-1] in (2, 4) else (pixels, None)


def to_rgb(pixels: Shaped[np.ndarray, "h w c"]) -> Float[np.ndarray, "h w 3"]:
    """Float RGB, with any transparency laid over white."""
    colour, alpha = split_alpha(to_float(pixels))
    if alpha is not None:
        colour = colour * alpha + (1 - alpha)
    return np.broadcast_to(colour, (*colour.shape[:2], 3))
