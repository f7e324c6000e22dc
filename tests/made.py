"""Inputs that several test files make."""

import io

import numpy as np
import reference
from PIL import Image, ImageDraw
from scipy import ndimage

KERNEL = reference.gaussian(11, 1.8, 1.0)


def uniform(*shapes):
    rng = np.random.default_rng(0)
    return [rng.random(shape, np.float32) for shape in shapes]


def observed(truth, scale=2, kernel=KERNEL, noise=0):
    low = 255 * reference.degrade(truth / 255, kernel, scale, "reflect")
    return np.rint(low + np.random.default_rng(0).normal(0, noise, low.shape)).clip(0, 255).astype(np.uint8)


def jpeg(pixels, quality):
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "JPEG", quality=quality)
    return np.asarray(Image.open(buffer))


def lettering(side=160, size=13):
    page = Image.new("RGB", (side, side), "white")
    for line, top in enumerate(range(6, side - 2 * size, size + 5)):
        ImageDraw.Draw(page).text(
            (8, top), f"{line}. Sphinx of black quartz, judge my vow"[line:], "black", font_size=size
        )
    return np.asarray(page)


def softly_halved(truth):
    """On the centre grid."""
    blurred = ndimage.gaussian_filter(truth.astype(float), (1.2, 1.2, 0))
    return np.uint8(np.rint(blurred.reshape(len(truth) // 2, 2, -1, 2, 3).mean((1, 3))))


def overlaid(pixels, kind):
    image = Image.fromarray(pixels)
    pen, (width, height) = ImageDraw.Draw(image, "RGBA"), image.size
    if kind == "stamp":
        pen.text((4, 3), "'98 7 14", "orange")
    elif kind == "watermark":
        pen.text((4, height - 18), "SAMPLE", (255, 255, 255, 170), font_size=14)
    elif kind == "frame":
        pen.rectangle((0, 0, width - 1, height - 1), outline="white", width=4)
    else:
        for left in (0, width - 12):
            pen.rectangle((left, 0, left + 11, height), "black")
    return np.asarray(image)


def grain(shape, sigma, level):
    smoothed = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), (sigma, sigma, 0))
    return level * smoothed / smoothed.std()


def trail(size):
    """A hooked camera shake across about three fifths of its support, centred on its centroid."""
    time = np.linspace(0, 1, 2000)
    path = np.stack([7 * np.sin(4 * time), 15 * time**2 - 3 * np.sin(7 * time)]) * size / 29
    counts = np.histogram2d(*(path - path.mean(1, keepdims=True)), bins=size, range=[(-size / 2, size / 2)] * 2)[0]
    return ndimage.gaussian_filter(counts / 2000, 0.6)
