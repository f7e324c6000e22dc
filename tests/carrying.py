"""Taking a file through reading, the metadata's rules and writing, with repeated pixels in place of a model."""

import io

import numpy as np
import tifffile
from PIL import Image

from udke_jax.imagefiles import formats, images
from udke_jax.imagefiles.picture import Picture
from udke_jax.imagefiles.transfer import transfer
from udke_jax.photo.options import Framing
from udke_jax.resampling import nearest

RGB = np.uint8(np.indices((24, 32, 3)).transpose(1, 2, 3, 0) @ (3, 4, 25))


def saved(kind, pixels=RGB, mode=None, **options):
    buffer, image = io.BytesIO(), Image.fromarray(pixels)
    (image.convert(mode) if mode else image).save(buffer, kind, **options)
    return buffer.getvalue()


def tiff(pixels=RGB, **options):
    buffer = io.BytesIO()
    tifffile.imwrite(buffer, pixels, **options)
    return buffer.getvalue()


def decoded(content):
    return images.decode(io.BytesIO(content), "in")


def carried(content, suffix, keep="safe", **framing):
    """The output as an open file, and its warnings in one string."""
    notes, enlarged = [], []
    for page in images.decode_pages(io.BytesIO(content), "in"):
        grid = Framing(**framing).grid(*page.pixels.shape[:2])
        notes += page.notes
        enlarged.append(Picture(nearest(page.pixels, grid), page.layout, transfer(page.metadata, grid, keep, notes)))
    output, lost = images.encode_pages(enlarged, formats.BY_SUFFIX[f".{suffix}"])
    return io.BytesIO(output), "\n".join(dict.fromkeys(notes + lost))


def first_page(file):
    file.seek(0)
    return tifffile.TiffFile(file).pages.first
