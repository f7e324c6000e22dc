"""Measurements through the shipped model. All have one size, so that it compiles once."""

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal

from udke_jax.imagefiles.picture import Layout, Metadata, Picture
from udke_jax.photo import pipeline
from udke_jax.photo.options import Framing, Options
from udke_jax.photo.samples import of_picture, to_pixels

KERNEL = reference.gaussian(11, 1.6)
SIDE = 48


def observed(truth, noise):
    low = reference.degrade(truth[..., None], KERNEL, 2, "reflect")[..., 0]
    return low + np.random.default_rng(0).normal(0, noise, low.shape)


def restored(pixels, nodata=None, layout=None, scale=2, **options):
    picture = Picture(np.atleast_3d(pixels), layout or Layout(1), Metadata(nodata=nodata))
    plan = Options(Framing(scale, align="corner"), passes=1, **options).plan(picture.pixels.shape)
    given = of_picture(picture)
    image = to_pixels(pipeline.run(given, plan).image, picture, given.missing, plan.grid)
    assert image.dtype == pixels.dtype
    return image.squeeze()


@pytest.fixture(scope="module")
def scene(photo):
    truth = photo[70 : 70 + 2 * SIDE, 180 : 180 + 2 * SIDE].mean(-1) / 255
    low = observed(truth, 0.01)
    return truth, low, reference.psnr(restored(np.float32(low.clip(0, 1))), truth)


@pytest.mark.parametrize(
    ("dtype", "gain", "offset"),
    [("u2", 450, 29_300), ("i2", 3000, -900), ("i4", 5e4, 8000), ("u4", 900, 4e9), ("f4", 1e-17, 0), ("f8", 3, 1e9)],
)
def test_any_type_and_range_comes_back_in_its_units_as_good_as_a_photograph(scene, dtype, gain, offset):
    truth, low, usual = scene
    values = (restored((low * gain + offset).astype(dtype)).astype(float) - offset) / gain
    assert reference.psnr(values, truth) > usual - 0.5
    assert values.mean() == pytest.approx(low.mean(), rel=0.01)


@pytest.mark.parametrize("value", [65535, 0])
@pytest.mark.parametrize("where", [np.s_[20, 20], np.s_[:, 20], np.s_[20:23, 20:23]])
def test_hot_and_dead_pixels_stay_and_leave_the_rest_alone(scene, where, value):
    truth, low, usual = scene
    counts = np.uint16(low * 700 + 9000)
    counts[where] = value
    result, bad = restored(counts), (counts == value).repeat(2, 0).repeat(2, 1)
    near = np.roll(bad, (-1, -1), (0, 1)) | np.roll(bad, -1, 0) | np.roll(bad, -1, 1) | bad
    assert reference.psnr((result[~near] - 9000.0) / 700, truth[~near]) > usual - 1.2
    assert result.mean() == pytest.approx(counts.mean(), rel=0.002)


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize(("dtype", "sky", "noise", "top"), [("u2", 100, 3, 1e5), ("f4", 0, 0, 1e5), ("f4", 0, 3, 3e6)])
def test_stars_get_sharper_and_keep_their_flux(dtype, sky, noise, top, known):
    truth, places = np.zeros((2 * SIDE, 2 * SIDE)), [(24, 24), (25, 70), (72, 23), (71, 71)]
    truth[tuple(zip(*places, strict=True))] = np.geomspace(2e4, top, 4)
    low = (observed(truth, noise) + sky).astype(dtype)
    high = restored(low, kernel=KERNEL if known else None).astype(float) - sky
    for row, column in places:
        after = high[row - 16 : row + 16, column - 16 : column + 16]
        before = low[row // 2 - 8 : row // 2 + 8, column // 2 - 8 : column // 2 + 8].astype(float) - sky
        assert after.sum() / 4 == pytest.approx(before.sum(), rel=0.02)
        assert after.max() > 1.5 * before.max()


@pytest.mark.parametrize("scale", [1, 1.5])
def test_stars_keep_their_flux_between_the_models_factors(scale):
    truth = np.zeros((2 * SIDE, 2 * SIDE))
    truth[13::23, 13::21] = 5e4
    low = np.float32(observed(truth, 0))
    high = restored(low, scale=scale, kernel=reference.gaussian(9, 0.8 * scale))
    assert (high.min(), high.mean()) == (0, pytest.approx(low.mean(), rel=0.01))


def test_stars_in_a_float_file_may_pass_1():
    truth = np.zeros((2 * SIDE, 2 * SIDE))
    truth[8::16, 8::16] = 1
    low = observed(truth, 1e-4) + 0.002
    for kernel, peak in ((KERNEL, 2.5), (None, 1.1)):  # A few points say little about their blur.
        result = restored(np.float32(low / low.max()), kernel=kernel)
        assert result.max() > peak
        assert result.mean() == pytest.approx(low.mean() / low.max(), rel=0.02)


@pytest.mark.parametrize(
    ("dtype", "fill", "declared"),
    [("f4", np.nan, False), ("f4", -3.4e38, False), ("f4", -9999, True), ("i2", -5, True), ("u1", 0, True)],
)
def test_nodata_stays_nodata_and_leaves_the_rest_alone(scene, dtype, fill, declared):
    truth, low, usual = scene
    values = np.rint(low * 200 + 14).astype(dtype)
    values[:10, :12] = fill
    result, hole = restored(values, float(fill) if declared else None), np.zeros(truth.shape, bool)
    hole[:19, :23] = True
    assert_array_equal(result[hole], np.array(fill, dtype))
    assert reference.psnr((result[~hole] - 14.0) / 200, truth[~hole]) > usual - 0.7


def test_data_never_becomes_nodata(scene):
    values = np.uint8((scene[1] * 400 - 100).clip(1, 255))
    assert (restored(values).min(), restored(values, 0.0).min()) == (0, 1)


def test_a_band_is_restored_like_the_colour_and_hides_nothing(scene):
    truth, low, usual = scene
    grey = np.uint16(low.clip(0, 1) * 65535)
    band = np.where(np.arange(SIDE) < 20, 0, grey)
    result = restored(np.dstack([grey, grey, grey, band, grey // 100 + 5000]), layout=Layout(3))
    assert_array_equal(result[..., :3], restored(np.dstack([grey] * 3), layout=Layout(3)))
    assert_allclose(result[:, :30, 3] / 65535, 0, atol=0.02)
    assert reference.psnr((result[..., 4] - 5000.0) / 655.35, truth) > usual - 0.5


@pytest.mark.parametrize("value", [np.float32(-7.5), np.float32(1e-9), np.int32(0), np.uint16(1234)])
def test_an_even_field_stays_even(value):
    assert_allclose(restored(np.full((SIDE, SIDE), value), scale=1.5), value, rtol=2e-3)
