import numpy as np
import pytest
from made import jpeg, observed
from PIL import Image

from udke_jax.estimators.jpeg import estimate_compression, of_table
from udke_jax.imagefiles import images


@pytest.mark.parametrize(("quality", "multiplier"), [(None, 0), (98, 0.04), (95, 0.1), (90, 0.2), (70, 0.6), (50, 1)])
def test_compression_is_read_from_the_pixels_even_when_cropped_and_turned(photo, quality, multiplier):
    pixels = jpeg(observed(photo), quality) if quality else observed(photo)
    for view in (pixels, np.rot90(pixels[3:, 5:])):
        assert estimate_compression(view / np.float32(255)) == pytest.approx(multiplier, rel=0.15, abs=0.011)


@pytest.mark.parametrize(
    ("options", "multiplier"),
    [
        ({"quality": 100}, 0.025),
        ({"quality": 97, "subsampling": 0}, 0.06),
        ({"quality": 80, "progressive": True}, 0.4),
        ({"qtables": [[3] * 64, [5] * 64]}, 3 / 12),  # A camera's own, flat tables.
    ],
)
def test_compression_is_read_from_a_files_own_table(photo, tmp_path, options, multiplier):
    Image.fromarray(photo[:64, :64]).save(tmp_path / "a.jpg", **options)
    assert of_table(images.read(tmp_path / "a.jpg").jpeg_table) == pytest.approx(multiplier, rel=0.15)
