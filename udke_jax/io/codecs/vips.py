"""Decoding with libvips, which several formats share."""

from __future__ import annotations

import logging
from typing import Any

import pyvips

from udke_jax.io.metadata import exif
from udke_jax.io.metadata.record import Metadata
from udke_jax.io.picture import Admit, Layout, Picture

# libvips logs what it also raises; without a handler Python would print it a second time.
logging.getLogger("pyvips").addHandler(logging.NullHandler())


def field(image: pyvips.Image, name: str) -> Any:
    return image.get(name) if image.get_typeof(name) else None


def load(loader: str, content: bytes, admit: Admit, **options: Any) -> tuple[Picture, pyvips.Image]:
    """The picture as it is stored, not yet upright, and libvips' image for what else its header says."""
    source = pyvips.Source.new_from_memory(content)
    options = {"fail_on": "error", "access": "sequential", "revalidate": True} | options
    header = image = getattr(pyvips.Image, f"{loader}_source")(source, **options)
    admit(image.height, image.width, image.bands)
    notes: list[str] = []
    metadata = Metadata(field(image, "icc-profile-data"), xmp=field(image, "xmp-data"))
    metadata.exif = exif.parse(field(image, "exif-data"), notes)
    if image.interpretation in ("cmyk", "lab", "labs", "labq", "xyz"):
        notes.append(
            f"converted from {image.interpretation.upper()} to sRGB"
            + "; its ICC profile no longer applies" * bool(metadata.profile)
        )
        deep = image.format != "uchar" and image.interpretation != "labq"
        image, metadata.profile = image.colourspace("rgb16" if deep else "srgb"), None
    pixels = image.numpy().reshape(image.height, image.width, image.bands)
    return Picture(pixels, Layout.usual(image.bands), metadata, notes), header
