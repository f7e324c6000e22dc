"""Fitting a picture into what a format can hold, and naming whatever does not fit."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from udke_jax.imagefiles import formats, nodata
from udke_jax.imagefiles.metadata import colour
from udke_jax.imagefiles.picture import Layout, Picture, from_float, is_fraction, opaque, split_alpha, to_float, to_rgb

if TYPE_CHECKING:
    from jaxtyping import Float


_DEPTH_NAMES = {"uint8": "8-bit", "uint16": "16-bit", "float32": "float"}


def as_shown(picture: Picture) -> Float[np.ndarray, "h w c"]:
    """Grey or RGB, then any alpha, with white at 1. Floats keep their values."""
    channels, metadata = picture.shown_channels(), picture.metadata
    pixels = picture.pixels if channels == list(range(picture.pixels.shape[-1])) else picture.pixels[..., channels]
    shown = pixels / np.float32(2**metadata.bits - 1) if metadata.bits else to_float(pixels)
    if metadata.white_is_zero:
        shown = np.concatenate([1 - shown[..., :1], shown[..., 1:]], -1)
    return shown


def stretched(picture: Picture) -> tuple[Float[np.ndarray, "h w c"], tuple[float, float]]:
    """The same within [0, 1] and with nodata black, and the values that became black and white."""
    pixels = picture.pixels[..., picture.shown_channels()]
    if is_fraction(pixels):
        return as_shown(picture).clip(0, 1), (0, 1)
    values, alpha = split_alpha(pixels)
    missing = nodata.find(values, picture.metadata.nodata)
    black, white = nodata.black_and_white(values, missing)
    shown = (np.where(False if missing is None else missing, black, values.astype(float)) - black) / (white - black)
    shown = 1 - shown if picture.metadata.white_is_zero else shown
    if alpha is not None:
        shown = np.concatenate([shown, alpha / opaque(alpha.dtype)], -1)
    return shown.astype(np.float32), (black, white)


def fit(picture: Picture, kind: formats.Format) -> Picture:
    """A picture that the format's encoder can take as it is. Its notes say what that cost."""
    fitted = Picture(picture.pixels, picture.layout, dataclasses.replace(picture.metadata))
    metadata, notes = fitted.metadata, fitted.notes
    if metadata.bits and "uint16" in kind.depths:
        notes.append(f"the {metadata.bits}-bit samples keep their values in a 16-bit file, which viewers show darker")
        metadata.bits = None
    if kind is not formats.TIFF:
        _fit_samples(fitted, kind)
        for name, held in (
            ("the georeferencing", metadata.geotiff),
            ("the nodata value", metadata.nodata is not None),
            ("the bands' names, units and scales", "<Item" in metadata.gdal),
            ("ImageJ's intensity calibration", "cf" in metadata.imagej),
        ):
            if held:
                notes.append(f"{kind.name} cannot hold {name}; left out, but TIFF would keep it")
    grey = fitted.layout.colours == 1
    if grey != (picture.layout.colours == 1) and metadata.profile:
        notes.append(f"{kind.name} cannot hold the grey ICC profile with RGB; left out")
        metadata.profile = None
    if kind is not formats.PNG:
        try:
            metadata.profile = colour.as_profile(metadata, grey)
        except ValueError as label:
            notes.append(f"{kind.name} cannot hold {label}, so the colours will look different; PNG would keep it")
    if metadata.profile and not kind.profile:
        notes.append(f"{kind.name} cannot hold the ICC profile or any colour label; left out")
    fitted.pixels = fitted.pixels.ravel().reshape(fitted.pixels.shape)  # With the strides that encoders expect.
    return fitted


def _fit_samples(picture: Picture, kind: formats.Format) -> None:
    notes, channels, depth = picture.notes, picture.shown_channels(), picture.pixels.dtype.name
    has_alpha = picture.layout.alpha is not None
    if bands := picture.layout.bands(picture.pixels.shape[-1]):
        used, count = len(channels) - has_alpha, picture.layout.colours + len(bands)
        notes.append(
            f"{kind.name} cannot hold separate bands; the first {used} of {count} are written as "
            f"{'RGB' if used == 3 else 'grey'}, but TIFF would keep each"
        )
    flatten = has_alpha and not kind.alpha
    if depth in kind.depths and not flatten and not picture.metadata.white_is_zero:
        pixels = picture.pixels[..., channels] if bands else picture.pixels
    else:
        shown, (black, white) = stretched(picture)
        if depth not in kind.depths:
            old, depth = _DEPTH_NAMES.get(depth, depth), kind.depths[-1]
            notes.append(f"{kind.name} cannot hold {old} samples; written as {_DEPTH_NAMES[depth]}")
        if (black, white) != (0, 1):
            notes.append(f"the range {black:g} to {white:g} was mapped onto black to white")
        if picture.metadata.white_is_zero:
            notes.append(f"{kind.name} cannot say that zero is white; the values are inverted")
        if picture.pixels.dtype.kind == "f" and nodata.find(picture.pixels, picture.metadata.nodata) is not None:
            notes.append(f"{kind.name} cannot hold NaN or nodata samples; written as black")
        if flatten:
            notes.append(f"{kind.name} cannot hold transparency (alpha); laid over white")
            shown = to_rgb(shown)[..., : len(channels) - 1]
        pixels = from_float(shown, depth)
    if pixels.shape[-1] < 3 and not kind.grey:
        notes.append(f"{kind.name} cannot hold grey; written as RGB")
        pixels = np.concatenate([pixels[..., :1], pixels[..., :1], pixels], -1)
    picture.pixels, picture.layout = pixels, Layout.usual(pixels.shape[-1])
