"""Colour labels of every kind as ICC profiles, and conversions to sRGB. LittleCMS does the arithmetic."""

import struct
import warnings
from collections.abc import Sequence

import imagecodecs
import numpy as np
from jaxtyping import Float, Real
from PIL.ExifTags import Base as Tag

from udke_jax.imagefiles import exif
from udke_jax.imagefiles.picture import Floats, Layout, Metadata, Picture, from_float, is_fraction, to_float

Curve = Float[np.ndarray, " levels"]
CHUNKS = (b"cICP", b"mDCV", b"cLLI", b"sRGB", b"gAMA", b"cHRM")
_D65 = (0.3127, 0.329)
# By their numbers in ITU-T H.273: x and y of white, red, green and blue.
_PRIMARIES = {
    1: (*_D65, 0.64, 0.33, 0.3, 0.6, 0.15, 0.06),
    4: (0.31, 0.316, 0.67, 0.33, 0.21, 0.71, 0.14, 0.08),
    5: (*_D65, 0.64, 0.33, 0.29, 0.6, 0.15, 0.06),
    **dict.fromkeys((6, 7), (*_D65, 0.63, 0.34, 0.31, 0.595, 0.155, 0.07)),
    9: (*_D65, 0.708, 0.292, 0.17, 0.797, 0.131, 0.046),
    11: (0.314, 0.351, 0.68, 0.32, 0.265, 0.69, 0.15, 0.06),
    12: (*_D65, 0.68, 0.32, 0.265, 0.69, 0.15, 0.06),
}
_LEVELS = np.linspace(0, 1, 1024)
_CURVES: dict[int, float | Curve] = {
    **dict.fromkeys(
        (1, 6, 14, 15), np.where(_LEVELS < 0.081, _LEVELS / 4.5, ((_LEVELS + 0.099) / 1.099) ** (1 / 0.45))
    ),
    4: 2.2,
    5: 2.8,
    8: 1.0,
    13: np.where(_LEVELS < 0.04045, _LEVELS / 12.92, ((_LEVELS + 0.055) / 1.055) ** 2.4),
}
_SRGB = (1, 13)
_HDR = {16: "HDR, PQ", 18: "HDR, HLG"}


def cicp_chunk(primaries: int, transfer: int) -> dict[bytes, bytes]:
    """PNG's form of the label of a HEIC or AVIF picture. sRGB needs none."""
    code = (1 if primaries in (0, 2) else primaries, 13 if transfer in (0, 2) else transfer)  # 2 is "unspecified".
    return {} if code == _SRGB else {b"cICP": bytes((*code, 0, 1))}


def calibrated_chunks(fields: Real[np.ndarray, "4 3"]) -> dict[bytes, bytes]:
    """PNG's form of a BMP's label: XYZ of red, green and blue, and then their gammas in 65536ths."""
    chunks = {}
    if fields[:3].any(1).all():
        points = fields[:3, :2] / fields[:3].sum(1, keepdims=True)
        chunks[b"cHRM"] = np.rint(1e5 * np.append(_D65, points)).astype(">u4").tobytes()
    if fields[3].min() >= 2**16:
        chunks[b"gAMA"] = round(1e5 * 2**16 / fields[3].mean()).to_bytes(4)
    return chunks


def as_profile(metadata: Metadata, grey: bool) -> bytes | None:
    """The profile that shows the picture as its labels do; None for sRGB. Raises ValueError if there is none."""
    chunks = metadata.colour_chunks
    cicp = chunks.get(b"cICP", b"")
    if len(cicp) == 4:  # In PNG's order of precedence.
        primaries, transfer, _, full_range = cicp
        if primaries in _PRIMARIES and transfer in _CURVES and full_range:
            return None if (primaries, transfer) == _SRGB else _build(_PRIMARIES[primaries], _CURVES[transfer], grey)
        if not metadata.profile:
            raise ValueError(f"the colour label cICP ({_HDR.get(transfer, tuple(cicp))})")
    if metadata.profile or b"sRGB" in chunks:
        return metadata.profile
    points: Sequence[float] = _PRIMARIES[1]
    curve = _CURVES[13]
    if len(chunks.get(b"cHRM", b"")) == 32:
        points = [n / 1e5 for n in struct.unpack(">8I", chunks[b"cHRM"])]
    gamma = int.from_bytes(chunks.get(b"gAMA", b"")) / 1e5
    if gamma and abs(gamma - 1 / 2.2) > 0.005:  # Programs write 1 / 2.2 when they mean sRGB.
        curve = 1 / gamma
    return None if curve is _CURVES[13] and _is_srgb(points) else _build(points, curve, grey)


def from_exif(metadata: Metadata, grey: bool, notes: list[str]) -> bytes | None:
    """The profile of a picture whose colour is named only in EXIF or in TIFF's tags, as cameras name Adobe RGB."""
    space = exif.value(metadata, Tag.ColorSpace, exif.PHOTO)
    if space == 1:
        return None
    if not grey and (space == 2 or exif.value(metadata, Tag.InteropIndex, exif.INTEROP) == b"R03"):
        return _undated(imagecodecs.cms_profile("adobergb"))
    white = exif.value(metadata, Tag.WhitePoint)
    primaries = exif.value(metadata, Tag.PrimaryChromaticities)
    table = exif.value(metadata, Tag.TransferFunction)
    try:
        points = tuple(map(float, (*white, *primaries))) if white and primaries else _PRIMARIES[1]
        if isinstance(table, tuple) and len(table) >= 256:  # One curve, or one for each colour.
            curves = np.reshape(table, (1 if len(table) % 3 else 3, -1)).mean(0) / 65535
            return _build(points, np.interp(_LEVELS, np.linspace(0, 1, len(curves)), curves), grey)
        gamma = float(exif.value(metadata, Tag.Gamma, exif.PHOTO) or 2.2)
        return None if _is_srgb(points) and abs(gamma - 2.2) < 0.03 else _build(points, gamma, grey)
    except (ValueError, TypeError):
        notes.append("the colour label in the EXIF data makes no sense, and is left out")
        return None


def convert(colour: Floats, profile: bytes, target: bytes | None = None) -> Floats:
    """Grey or RGB floats from one profile to another, or to sRGB's three channels."""
    grey = colour.shape[-1] == 1
    converted = imagecodecs.cms_transform(
        np.ascontiguousarray(colour[..., 0] if grey else colour),
        profile,
        target or imagecodecs.cms_profile("srgb"),
        colorspace={1: "gray", 3: "rgb", 4: "cmyk"}[colour.shape[-1]],
        outcolorspace="gray" if grey and target else "rgb",
        intent=imagecodecs.CMS.INTENT.RELATIVE_COLORIMETRIC,
    )
    return np.atleast_3d(converted)


def from_cmyk(picture: Picture) -> Picture:
    """In sRGB, by its ICC profile, and without one as ideal inks."""
    inks = to_float(picture.pixels[..., :4])
    profile = picture.metadata.profile
    if profile and profile[16:20] == b"CMYK":  # LittleCMS would take floats for percentages.
        rgb = to_float(convert(from_float(inks, np.uint16), profile))
    else:
        rgb = (1 - inks[..., :3]) * (1 - inks[..., 3:])
    return _converted(picture, rgb, "CMYK")


def from_lab(picture: Picture, signed: bool) -> Picture:
    """In sRGB. a and b are `signed`, as in TIFF's CIELab, or else offset by half their range, as in ICCLab."""
    from skimage import color

    lab = picture.pixels[..., :3]
    if lab.dtype.kind != "f":
        half = 2 ** (8 * lab.itemsize - 1)
        unsigned = lab.view(f"u{lab.itemsize}")
        chroma = (unsigned[..., 1:] ^ (half * signed)).astype(np.float32) * (128 / half) - 128
        lab = np.dstack([100 * to_float(unsigned[..., 0]), chroma])
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):  # Of colours beyond sRGB's.
        return _converted(picture, color.lab2rgb(lab), "LAB")


def _converted(picture: Picture, rgb: Floats, model: str) -> Picture:
    pixels = picture.pixels
    picture.notes.append(f"converted from {model} to sRGB")
    picture.metadata.profile = None
    channels = np.dstack([rgb, to_float(pixels[..., picture.layout.colours :][..., :1])])
    stored = from_float(channels, pixels.dtype if is_fraction(pixels) else np.uint16)
    return Picture(stored, Layout.usual(stored.shape[-1]), picture.metadata, picture.notes)


def _is_srgb(points: Sequence[float]) -> bool:
    return np.allclose(points, _PRIMARIES[1], atol=0.002)


def _build(points: Sequence[float], curve: float | Curve, grey: bool) -> bytes:
    if not (np.isfinite(points).all() and np.isfinite(curve).all()):
        raise ValueError("a colour label that makes no sense")
    white, *primaries = ((x, y, 1.0) for x, y in np.reshape(points, (4, 2)))
    try:
        return _undated(
            imagecodecs.cms_profile(
                "gray" if grey else "rgb",
                whitepoint=white,
                primaries=None if grey else [n for primary in primaries for n in primary],
                gamma=curve if isinstance(curve, float) else None,
                transferfunction=None if isinstance(curve, float) else np.rint(curve * 65535).astype(np.uint16),
            )
        )
    except imagecodecs.CmsError as error:
        raise ValueError("a colour label that makes no sense") from error


def _undated(profile: bytes) -> bytes:
    """With a fixed date in place of the present, so that the same input always gives the same file."""
    return profile[:24] + struct.pack(">6H", 2000, 1, 1, 0, 0, 0) + profile[36:]
