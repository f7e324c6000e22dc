"""Pictures of any type and units, as the 8-bit PNGs that a browser can show."""

import dataclasses

import numpy as np
from matplotlib import colormaps
from PIL import Image

from udke_jax.imagefiles import formats, images, nodata
from udke_jax.imagefiles.picture import Layout, Metadata, Picture, from_float, is_fraction, opaque, split_alpha
from udke_jax.reporting import figures

Box = tuple[int, ...]  # Left, top, width and height, in input pixels.
Levels = tuple[float, float]  # The values that are shown as black and as white.
_OVERVIEW = 640
_REACH = 2  # Of the bicubic filter.
_STRIP = 256  # Rows at a time, so that a large picture is never held as floats.


def levels_of(picture: Picture) -> Levels:
    """A 16-bit picture that uses little of its range, such as a thermogram, is stretched so that it can be seen."""
    step = max(1, min(picture.pixels.shape[:2]) // 500)
    values, _ = split_alpha(picture.pixels[::step, ::step][..., picture.shown_channels()])
    missing = nodata.find(values, picture.metadata.nodata)
    if is_fraction(values):
        black = 0.0
        white = 2.0 ** (picture.metadata.bits or 8 * values.itemsize) - 1
    else:
        black, white = nodata.black_and_white(values, missing)
    known = values if missing is None else values[~missing]
    if values.itemsize > 1 and known.size:
        low, high = np.percentile(known.astype(float), (0.1, 99.9))
        if 0 < high - low < (white - black) / 4:
            return float(low), float(high)
    return black, white


def shown(picture: Picture, levels: Levels) -> Image.Image:
    black, white = levels
    channels = picture.shown_channels()
    out = np.empty((*picture.pixels.shape[:2], len(channels)), np.uint8)
    for top in range(0, len(out), _STRIP):
        values, alpha = split_alpha(picture.pixels[top : top + _STRIP][..., channels])
        strip = (values.astype(float) - black) / (white - black)
        strip = 1 - strip if picture.metadata.white_is_zero else strip
        missing = nodata.find(values, picture.metadata.nodata)
        if missing is not None:
            strip[missing] = 0
        if alpha is not None:
            strip = np.concatenate([strip, alpha / opaque(alpha.dtype)], -1)
        out[top : top + _STRIP] = from_float(np.nan_to_num(strip), "uint8")
    return Image.fromarray(out[..., 0] if len(channels) == 1 else out)


def overview(picture: Picture, levels: Levels) -> Image.Image:
    step = max(1, max(picture.pixels.shape[:2]) // (2 * _OVERVIEW))
    small = shown(dataclasses.replace(picture, pixels=picture.pixels[::step, ::step]), levels)
    small.thumbnail((_OVERVIEW, _OVERVIEW))
    return small


def detailed_point(image: Image.Image) -> tuple[float, float]:
    """The middle of the part with the most edges, as shares of the width and height."""
    rows, columns = figures.detailed_crop(np.asarray(image.convert("L"))[..., None], max(min(image.size) // 4, 1))
    return (columns.start + columns.stop) / 2 / image.width, (rows.start + rows.stop) / 2 / image.height


def comparison(before: Picture, after: Picture, box: Box, levels: Levels) -> tuple[bytes, bytes]:
    """Bicubic and ours, where `after` is the enlargement of this box of `before`."""
    x, y, w, h = box
    left = max(x - _REACH, 0)
    top = max(y - _REACH, 0)
    around = Picture(before.pixels[top : y + h + _REACH, left : x + w + _REACH], before.layout, before.metadata)
    ours = shown(after, levels)
    inside = (x - left, y - top, x - left + w, y - top + h)
    plain = shown(around, levels).resize(ours.size, Image.Resampling.BICUBIC, inside)
    return png(plain, before.metadata), png(ours, after.metadata)


def kernel_png(kernel: list) -> bytes:
    shares = figures.kernel_picture(np.array(kernel))[..., 0]
    return images.encode(colormaps["magma"](shares)[..., :3], formats.PNG)[0]


def png(image: Image.Image, source: Metadata) -> bytes:
    """With the colour labels of `source`, and none of its other metadata."""
    pixels = np.atleast_3d(np.asarray(image))
    labels = Metadata(profile=source.profile, colour_chunks=source.colour_chunks)
    return images.encode_picture(Picture(pixels, Layout.usual(pixels.shape[-1]), labels), formats.PNG)[0]
