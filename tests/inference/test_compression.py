import numpy as np
import pytest
from made import jpeg, observed

from udke_jax.inference.compression import estimate_compression


@pytest.mark.parametrize(("quality", "multiplier"), [(None, 0), (90, 0.2), (70, 0.6), (50, 1)])
def test_compression_is_read_from_the_pixels_even_when_cropped_and_turned(photo, quality, multiplier):
    pixels = jpeg(observed(photo), quality) if quality else observed(photo)
    for view in (pixels, np.rot90(pixels[3:, 5:])):
        assert estimate_compression(view / np.float32(255)) == pytest.approx(multiplier, rel=0.15)
