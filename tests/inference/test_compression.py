import io

import numpy as np
import pytest
import reference
from PIL import Image

from udke_jax.inference.compression import estimate_compression

KERNEL = reference.gaussian(11, 1.8, 1.0)


def observed(truth, scale=2, kernel=KERNEL, noise=0):
    low = 255 * reference.degrade(truth / 255, kernel, scale, "reflect")
    return np.rint(low + np.random.default_rng(0).normal(0, noise, low.shape)).clip(0, 255).astype(np.uint8)


def jpeg(pixels, quality):
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "JPEG", quality=quality)
    return np.asarray(Image.open(buffer))


@pytest.mark.parametrize(("quality", "multiplier"), [(None, 0), (90, 0.2), (70, 0.6), (50, 1)])
def test_compression_is_read_from_the_pixels_even_when_cropped_and_turned(photo, quality, multiplier):
    pixels = jpeg(observed(photo), quality) if quality else observed(photo)
    for view in (pixels, np.rot90(pixels[3:, 5:])):
        assert estimate_compression(view / np.float32(255)) == pytest.approx(multiplier, rel=0.15)
