"""Inputs that several test files make."""

import io

import numpy as np
import reference
from PIL import Image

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
