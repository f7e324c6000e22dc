import io

import numpy as np
import pytest
from PIL import Image

from udke_jax.imagefiles.picture import Layout, Metadata, Picture
from udke_jax.page import views

RAMP = np.linspace(0, 1, 64 * 64).reshape(64, 64, 1)


@pytest.mark.parametrize(
    ("pixels", "metadata"),
    [
        ((RAMP * 65535).astype(np.uint16), Metadata()),
        ((RAMP * 900 + 7000).astype(np.uint16), Metadata()),
        ((RAMP * 4095).astype(np.uint16), Metadata(bits=12)),
        (((1 - RAMP) * 255).astype(np.uint8), Metadata(white_is_zero=True)),
        (np.where(RAMP > 0, RAMP * 80 - 30, -9999).astype(np.float32), Metadata(nodata=-9999)),
        (np.where(RAMP > 0, RAMP, np.nan), Metadata()),
    ],
)
def test_any_units_are_shown_from_black_to_white(pixels, metadata):
    picture = Picture(pixels, Layout(1), metadata)
    np.testing.assert_allclose(views.shown(picture, views.levels_of(picture)), 255 * RAMP[..., 0], atol=1.5)


def test_a_regions_bicubic_is_that_part_of_the_whole_pictures(photo):
    whole = np.asarray(Image.fromarray(photo).resize((1024, 1024), Image.Resampling.BICUBIC))[80:140, 400:500]
    pair = views.comparison(Picture(photo, Layout(3)), Picture(whole, Layout(3)), (200, 40, 50, 30), (0, 255))
    assert all(np.array_equal(Image.open(io.BytesIO(png)), whole) for png in pair)
