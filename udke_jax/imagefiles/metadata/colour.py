"""Turning the other kinds of colour label into an ICC profile, which most formats can hold. LittleCMS builds it."""

from __future__ import annotations

import struct
from typing import TYPE_CHECKING

import numpy as np
from PIL.ExifTags import Base as Tag

from udke_jax.imagefiles.metadata.exif import INTEROP, MAIN, PHOTO

if TYPE_CHECKING:
    from collections.abc import Sequence

    from jaxtyping import Float

    from udke_jax.imagefiles.metadata.exif import Exif
    from udke_jax.imagefiles.metadata.record import Metadata

    Curve = Float[np.ndarray, " levels"]

CHUNKS = (b"cICP", b"mDCV", b"cLLI", b"sRGB", b"gAMA", b"cHRM")
_D65 = (0.3127, 0.329)
# By their numbers in ITU-T H.273: x and y of white, red, green and blue.
_PRIMARIES = {
    1: (*_D65, 0.64, 0.33, 0.3, 0.6, 0.15, 0.06),
    4: (0.31, 0.316, 0.67, 0.33, 0.21, 0.71, 0.14, 0.08),
    5: (*_D65, 0.64, 0.33, 0.29, 0.6, 0.15, 0.06),
    6: (*_D65, 0.63, 0.34, 0.31, 0.595, 0.155, 0.07),
    7: (*_D65, 0.63, 0.34, 0.31, 0.595, 0.155, 0.07),
    9: (*_D65, 0.708, 0.292, 0.17, 0.797, 0.131, 0.046),
    11: (0.314, 0.351, 0.68, 0.32, 0.265, 0.69, 0.15, 0.06),
    12: (*_D65, 0.68, 0.32, 0.265, 0.69, 0.15, 0.06),
}
_LEVELS = np.linspace(0, 1, 1024)
_CURVES: dict[int, float | Curve] = {
    **dict.fromkeys(
        (1, 6, 14, 15), np.where(_LEVELS < 0.081, _LEVELS / 4.5, ((_LEVELS + 0.099) / 1.099) ** (1 / 0.45))
    ),
    **{4: 2.2, 5: 2.8, 8: 1.0},
    13: np.where(_LEVELS < 0.04045, _LEVELS / 12.92, ((_LEVELS + 0.055) / 1.055) ** 2.4),
}
_SRGB, _UNSPECIFIED = (1, 13), 2
_HDR = {16: "HDR, PQ", 18: "HDR, HLG"}


def cicp_chunk(primaries: int, transfer: int) -> dict[bytes, bytes]:
    """PNG's form of the label of a HEIC or AVIF picture. sRGB needs none."""
    code = tuple(usual if n in (0, _UNSPECIFIED) else n for n, usual in zip((primaries, transfer), _SRGB, strict=True))
    return {} if code == _SRGB else {b"cICP": bytes((*code, 0, 1))}


def as_profile(metadata: Metadata, grey: bool) -> bytes | None:
    """The profile that shows the picture as its labels do; None for sRGB. Raises ValueError if there is none."""
    chunks = metadata.colour_chunks
    if len(cicp := chunks.get(b"cICP", b"")) == 4:  # In PNG's order of precedence.
        primaries, transfer, _, full_range = cicp
        if primaries in _PRIMARIES and transfer in _CURVES and full_range:
            return None if (primaries, transfer) == _SRGB else _build(_PRIMARIES[primaries], _CURVES[transfer], grey)
        if not metadata.profile:
            raise ValueError(f"the colour label cICP ({_HDR.get(transfer, '/'.join(map(str, cicp)))})")
    if metadata.profile or b"sRGB" in chunks:
        return metadata.profile
    points, curve = _PRIMARIES[1], _CURVES[13]
    if len(chunks.get(b"cHRM", b"")) == 32:
        points = tuple(n / 1e5 for n in struct.unpack(">8I", chunks[b"cHRM"]))
    # Programs write 1 / 2.2 when they mean sRGB.
    if (gamma := int.from_bytes(chunks.get(b"gAMA", b"")) / 1e5) and abs(gamma - 1 / 2.2) > 0.005:
        curve = 1 / gamma
    return None if curve is _CURVES[13] and _is_srgb(points) else _build(points, curve, grey)


def from_exif(exif: Exif, grey: bool, notes: list[str]) -> bytes | None:
    """The profile of a picture whose colour is named only in EXIF or in TIFF's tags, as cameras name Adobe RGB."""
    space, index = exif.get(PHOTO, Tag.ColorSpace), exif.get(INTEROP, Tag.InteropIndex)
    if space == 1:
        return None
    if not grey and (space == 2 or (isinstance(index, bytes) and index.startswith(b"R03"))):
        import imagecodecs

        return _undated(imagecodecs.cms_profile("adobergb"))
    white, primaries, table = (exif.get(MAIN, t) for t in (Tag.WhitePoint, Tag.PrimaryChromaticities, 301))
    try:
        points = tuple(map(float, (*white, *primaries))) if white and primaries else _PRIMARIES[1]
        if isinstance(table, tuple) and len(table) >= 256:  # One curve, or one for each colour.
            curves = np.reshape(table, (1 if len(table) % 3 else 3, -1)).mean(0) / 65535
            return _build(points, np.interp(_LEVELS, np.linspace(0, 1, len(curves)), curves), grey)
        gamma = float(exif.get(PHOTO, Tag.Gamma) or 2.2)
        return None if _is_srgb(points) and abs(gamma - 2.2) < 0.03 else _build(points, gamma, grey)
    except (ValueError, TypeError):
        notes.append("the colour label in the EXIF data makes no sense, and is left out")
        return None


def _is_srgb(points: Sequence[float]) -> bool:
    return np.allclose(points, _PRIMARIES[1], atol=0.002)


def _build(points: Sequence[float], curve: float | Curve, grey: bool) -> bytes:
    import imagecodecs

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
