"""The shipped x2 model on what real pictures bring with them. All of them share one size, and its compilations."""

import io

import numpy as np
import pytest
import reference
from made import grain, lettering, overlaid, softly_halved
from PIL import Image
from scipy import ndimage
from skimage import data

from udke_jax import upscale


@pytest.fixture(scope="module")
def truths(photo):
    return [photo[:256, 100:356], data.coffee()[60:316, 160:416], data.chelsea()[20:276, 100:356]]


def score(truths, change=lambda low: low, **options):
    inner = np.s_[48:-48, 48:-48, 1]
    results = (upscale(change(softly_halved(truth)), passes=1, **options).image for truth in truths)
    return np.mean(
        [reference.psnr(found[inner], truth[inner] / 255) for found, truth in zip(results, truths, strict=True)]
    )


@pytest.mark.long
@pytest.mark.parametrize("subsampling", ["4:2:0", "4:4:4"])
def test_a_better_jpeg_is_never_much_worse(truths, subsampling):
    def saved(low, quality):
        Image.fromarray(low).save(file := io.BytesIO(), "JPEG", quality=quality, subsampling=subsampling)
        return np.asarray(Image.open(file))

    scores = [score(truths, lambda low, q=q: saved(low, q)) for q in (60, 85, 92, 94, 95, 96, 97, 98, 99, 100)]
    assert (np.maximum.accumulate(scores) - scores).max() < 0.2


@pytest.mark.parametrize("kind", ["stamp", "watermark", "frame", "bars"])
def test_an_overlay_costs_the_rest_of_the_picture_little(truths, kind):
    assert score(truths, lambda low: overlaid(low, kind)) > score(truths) - 0.5


def test_an_overlay_does_not_ring(truths):
    framed = upscale(overlaid(softly_halved(truths[1]), "frame"), passes=1).image
    assert framed[:5].min() > 0.93


@pytest.fixture(scope="module")
def page():
    truth = lettering(256, 24)
    low = Image.fromarray(truth).reduce(2)
    result = upscale(np.asarray(low), passes=1)
    return truth, low, result, 255 * result.image[ndimage.minimum_filter(truth, 9) == 255]


def test_white_paper_stays_white_and_its_lettering_gains(page):
    truth, low, result, paper = page
    bicubic = np.asarray(low.resize((256, 256), Image.Resampling.BICUBIC))
    assert result.noise <= 1
    assert np.quantile(paper, 0.001) > 250
    assert reference.psnr(result.image, truth / 255) > reference.psnr(bicubic / 255, truth / 255) + 3


@pytest.mark.xfail(strict=True, reason="compact_x2 leaves a few pixels near letters at 248.5; its model card says so")
def test_no_pixel_of_white_paper_darkens(page):
    assert page[-1].min() > 250


@pytest.fixture(scope="module")
def grainy(truths):
    """The reported noise, and what is left of it, for a picture with a flat half and smoothed grain of 4."""
    low = np.asarray(Image.fromarray(truths[0]).resize((128, 128), Image.Resampling.BICUBIC)).copy()
    low[:, 64:] = 110
    result = upscale(np.uint8(np.rint(low + grain((128, 128, 1), 0.8, 4)).clip(0, 255)), passes=1)
    return result.noise, 255 * result.image[:, 150:].std()


def test_smoothed_grain_is_reported_and_grows_by_under_a_tenth(grainy):
    assert grainy[0] == pytest.approx(4, rel=0.2)
    assert grainy[1] < 4.4


@pytest.mark.xfail(strict=True, reason="compact_x2 leaves 4.3; its model card says so")
def test_smoothed_grain_does_not_grow(grainy):
    assert grainy[1] < 4


def test_integers_cost_little_and_float32_can_be_asked_for(truths):
    assert 0 < abs(score(truths, precision="float32") - score(truths)) < 0.1
