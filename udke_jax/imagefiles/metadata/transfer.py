"""Which of a picture's metadata its enlargement gets."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

from udke_jax.imagefiles.metadata import captions, exif, geotiff, microscopy, xmp
from udke_jax.imagefiles.metadata.record import Metadata
from udke_jax.imagefiles.metadata.resolution import Resolution

if TYPE_CHECKING:
    from udke_jax.resampling.grid import Grid


def transfer(source: Metadata, grid: Grid, keep: str, notes: list[str]) -> Metadata:
    """What is true of the picture on `grid`. `keep` is "safe", "all" or "none", as `--metadata` takes it."""
    if keep not in ("safe", "all", "none"):
        raise ValueError(f"metadata is {keep!r}, but must be 'safe', 'all' or 'none'")
    # Without these the samples would look different or mean something else, so every choice keeps them.
    meaning = ("profile", "colour_chunks", "nodata", "bits", "white_is_zero")
    kept = Metadata(**{name: getattr(source, name) for name in meaning})
    kept.imagej = microscopy.carry_imagej(source.imagej, grid)
    if old := source.resolution:
        kept.resolution = Resolution(old.x / grid.columns.step, old.y / grid.rows.step, old.unit)
    if keep == "none":
        if source.geotiff or source.gdal:
            notes.append("the georeferencing and GDAL's metadata are left out, as --metadata none asks")
        return kept

    private = keep == "all"
    if not private and source.exif.directories.get(exif.GPS, {}).keys() - {0}:  # Tag 0 is only a version number.
        notes.append("the GPS location is left out; --metadata all keeps it")
    try:
        kept.geotiff = geotiff.carry(source.geotiff, grid)
    except ValueError:
        notes.append("the georeferencing is malformed, and is left out")
    return dataclasses.replace(
        kept,
        gdal=geotiff.without_statistics(source.gdal),
        exif=exif.carry(source.exif, grid.shape, private),
        xmp=xmp.carry(source.xmp, grid, private, notes) if source.xmp else None,
        iptc=captions.carry_iptc(source.iptc, private),
        text=captions.carry_text(source.text, private),
    )
