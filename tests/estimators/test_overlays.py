import numpy as np
import pytest
from made import lettering, overlaid, softly_halved
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from skimage import data

from udke_jax.estimators import overlays


@pytest.mark.parametrize("kind", ["stamp", "watermark", "frame", "bars"])
def test_what_lies_over_a_soft_picture_is_found_and_little_else(photo, kind):
    soft = softly_halved(photo[:256, 100:356])
    changed = np.abs(overlaid(soft, kind).astype(int) - soft).max(-1) > 40
    mask = overlays.find(overlaid(soft, kind) / np.float32(255), 0)
    assert mask[changed].mean() > 0.9
    assert mask[24:-24, 24:-24].sum() == 0


def test_a_bar_is_found_where_the_picture_beside_it_is_half_dark():
    mask = overlays.find(overlaid(softly_halved(data.coffee()[60:316, 160:416]), "bars") / np.float32(255), 0)
    assert mask[:, :12].all()
    assert mask[:, -12:].all()


def test_a_border_that_was_blurred_with_the_picture_is_no_overlay(photo):
    assert overlays.find(softly_halved(overlaid(photo[:256, 100:356], "bars")) / np.float32(255), 0) is None


def test_plain_sharp_and_drawn_pictures_have_no_overlay(photo):
    sharp = np.asarray(Image.fromarray(photo).reduce(4))
    for pixels in (softly_halved(photo), sharp, overlaid(sharp, "stamp"), lettering(), np.zeros((64, 64, 3))):
        assert overlays.find(pixels / np.float32(255), 0) is None


def test_filling_continues_a_slope_and_touches_nothing_else():
    slope, mask = np.indices((41, 50)).sum(0)[..., None] / np.float32(90), np.zeros((41, 50), bool)
    mask[15:23, 11:30] = True
    found = overlays.filled(np.where(mask[..., None], 1, slope), mask)
    assert_array_equal(found[~mask], slope[~mask])
    assert_allclose(found, slope, atol=0.05)
