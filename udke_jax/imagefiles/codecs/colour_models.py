"""Converting CMYK and Lab to sRGB, at the depth that they came in."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np

from udke_jax.imagefiles.picture import Layout, Picture, from_float, is_fraction, to_float

if TYPE_CHECKING:
    from jaxtyping import Float


def from_cmyk(picture: Picture) -> Picture:
    """By its ICC profile, and without one as ideal inks."""
    import imagecodecs

    inks, profile = to_float(picture.pixels[..., :4]), picture.metadata.profile
    if profile and profile[16:20] == b"CMYK":
        deep, intent = from_float(inks, np.uint16), imagecodecs.CMS.INTENT.RELATIVE_COLORIMETRIC
        srgb = imagecodecs.cms_profile("srgb")
        rgb = to_float(
            imagecodecs.cms_transform(deep, profile, srgb, colorspace="cmyk", outcolorspace="rgb", intent=intent)
        )
    else:
        rgb = (1 - inks[..., :3]) * (1 - inks[..., 3:])
    return _converted(picture, rgb, "CMYK")


def from_lab(picture: Picture, signed: bool) -> Picture:
    """a and b are `signed`, as in TIFF's CIELab, or else offset by half their range, as in ICCLab."""
    from skimage import color

    lab = picture.pixels[..., :3]
    if lab.dtype.kind != "f":
        half, unsigned = 2 ** (8 * lab.itemsize - 1), lab.view(f"u{lab.itemsize}")
        chroma = (unsigned[..., 1:] ^ (half * signed)).astype(np.float32) * (128 / half) - 128
        lab = np.dstack([100 * to_float(unsigned[..., 0]), chroma])
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):  # Of colours beyond sRGB's.
        return _converted(picture, color.lab2rgb(lab), "LAB")


def _converted(picture: Picture, rgb: Float[np.ndarray, "h w 3"], model: str) -> Picture:
    pixels, metadata, colours = picture.pixels, picture.metadata, picture.layout.colours
    picture.notes.append(
        f"converted from {model} to sRGB" + "; its ICC profile no longer applies" * bool(metadata.profile)
    )
    metadata.profile = None
    channels = np.dstack([rgb, to_float(pixels[..., colours : colours + 1])])
    stored = from_float(channels, pixels.dtype if is_fraction(pixels) else np.uint16)
    return Picture(stored, Layout.usual(stored.shape[-1]), metadata, picture.notes)
