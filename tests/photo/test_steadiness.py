"""The shipped x2 model on what real pictures bring with them. All of them share one size, and its compilations."""

import io

import numpy as np
import pytest
import reference
from made import grain, lettering, observed, overlaid, softly_halved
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


def test_white_paper_stays_white_and_its_lettering_gains():
    truth = lettering(256, 24)
    low = Image.fromarray(truth).reduce(2)
    result = upscale(np.asarray(low), passes=1)
    bicubic = np.asarray(low.resize((256, 256), Image.Resampling.BICUBIC))
    assert result.noise <= 1
    assert 255 * result.image[ndimage.minimum_filter(truth, 9) == 255].min() > 250
    assert reference.psnr(result.image, truth / 255) > reference.psnr(bicubic / 255, truth / 255) + 3


def test_smoothed_grain_is_reported_and_does_not_grow(truths):
    low = np.asarray(Image.fromarray(truths[0]).resize((128, 128), Image.Resampling.BICUBIC)).copy()
    low[:, 64:] = 110
    result = upscale(np.uint8(np.rint(low + grain((128, 128, 1), 0.8, 4)).clip(0, 255)), passes=1)
    assert result.noise == pytest.approx(4, rel=0.2)
    assert 255 * result.image[:, 150:].std() < 4


@pytest.mark.parametrize("name", ["brick", "gravel"])
def test_a_soft_or_rough_texture_that_was_only_shrunk_beats_bicubic(name):
    truth = getattr(data, name)()[:256, :256]
    low = Image.fromarray(truth).resize((128, 128), Image.Resampling.BICUBIC)
    bicubic, result = np.asarray(low.resize((256, 256), Image.Resampling.BICUBIC)), upscale(np.asarray(low), passes=1)
    assert result.noise < 1
    assert reference.psnr(result.image, truth / 255) > reference.psnr(bicubic / 255, truth / 255)


def test_clipped_lights_cost_the_rest_of_the_picture_little_and_get_no_black_rings(truths):
    dim, lights = 40 + 0.4 * truths[0], np.zeros((256, 256), bool)
    lights[tuple(np.random.default_rng(0).integers(20, 236, (2, 10)))] = True
    lights = ndimage.binary_dilation(lights, np.ones((3, 3)))
    away = ~ndimage.maximum_filter(lights, 25)
    plain, lit = (
        upscale(observed(scene), align="corner", passes=1).image
        for scene in (dim, np.where(lights[..., None], 30 * 255, dim))
    )
    assert reference.psnr(lit[away], dim[away] / 255) > reference.psnr(plain[away], dim[away] / 255) - 0.6
    assert 255 * lit.min() > 15  # The scene's darkest is 40.


def test_integers_cost_little_and_float32_can_be_asked_for(truths):
    assert 0 < abs(score(truths, precision="float32") - score(truths)) < 0.1
