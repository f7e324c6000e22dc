"""The shipped deblurring model. Most pictures share one size, and its compilations."""

import json

import numpy as np
import pytest
import reference
from made import lettering, observed, trail
from numpy.testing import assert_allclose
from PIL import Image
from scipy import ndimage

from udke_jax import deblur, upscale
from udke_jax.estimators.crops import is_wide
from udke_jax.evaluation.metrics import best_shifted
from udke_jax.kernels import ops

SHAKE, INNER = trail(21), np.s_[16:-16, 16:-16]


@pytest.fixture(scope="module")
def truth(photo):
    return photo[10:250, 110:350]


@pytest.fixture(scope="module")
def shaken(truth):
    return observed(truth, 1, SHAKE, 1.5)


@pytest.fixture(scope="module")
def blind(shaken):
    return deblur(shaken)


def gain(image, blurred, truth, part=INNER):
    return reference.psnr(image[part], truth[part] / 255) - reference.psnr(blurred[part] / 255, truth[part] / 255)


def test_shake_is_removed_blind_and_the_picture_stays_in_place(blind, shaken, truth):
    assert gain(blind.image, shaken, truth) > 4
    assert_allclose([*ops.centroid(blind.kernel), blind.kernel.sum()], [0, 0, 1], atol=0.02)
    assert blind.kernel.min() >= 0
    assert 15 <= len(blind.kernel) <= 33
    assert np.corrcoef(ops.resized(blind.kernel, 21).ravel(), SHAKE.ravel())[0, 1] > 0.8


@pytest.fixture(scope="module")
def known(shaken):
    return deblur(shaken, kernel=SHAKE).image


def test_the_true_kernel_does_better(known, blind, shaken, truth):
    assert gain(known, shaken, truth) > max(gain(blind.image, shaken, truth), 7)


def test_the_border_gains_too(known, shaken, truth):
    assert min(gain(known, shaken, truth, part) for part in (np.s_[:8], np.s_[:, -8:])) > 1


def test_a_clipped_light_does_not_ring(truth):
    scene = 0.5 * truth
    scene[118:123, 60:65] = 255 * 12
    restored = deblur(observed(scene, 1, SHAKE, 1), kernel=SHAKE).image
    error = restored - (scene / 255).clip(0, 1)
    distance = np.hypot(*np.ogrid[-120:120, -62:178])
    assert error[(distance > 5) & (distance < 40)].min() > -0.3
    assert error[(distance > 16) & (distance < 40)].std() < 0.035


def test_a_sharp_picture_comes_back_as_it_was(truth):
    bars = np.uint8(np.random.default_rng(0).choice([20, 235], 60).repeat(4)[None].repeat(240, 0))
    for picture in (truth, bars):
        with pytest.warns(UserWarning, match="shows no blur"):
            result = deblur(picture)
        assert result.outcome == "sharp"
        assert_allclose(result.image, picture / 255, atol=1e-7)


def test_a_blur_of_light_is_removed_as_well_as_one_of_grey_levels(truth):
    light = ndimage.correlate((truth / 255) ** 2.2, SHAKE[..., None])
    blurred = np.uint8((255 * light ** (1 / 2.2) + np.random.default_rng(0).normal(0, 1.5, light.shape)).clip(0, 255))
    result = deblur(blurred)
    assert result.outcome == "deblurred"
    assert gain(result.image, blurred, truth) > 4
    assert gain(deblur(blurred, kernel=SHAKE).image, blurred, truth) > 7


def test_a_shaken_page_is_mended():
    blurred = observed(lettering(240), 1, trail(35), 1.5)
    assert gain(deblur(blurred).image, blurred, lettering(240)) > 4


def test_a_kernel_that_is_turned_round_is_noticed(shaken):
    with pytest.warns(UserWarning, match="--flip-kernel"):
        assert deblur(shaken, kernel=SHAKE[::-1, ::-1]).outcome == "failed"


def test_a_blur_that_cannot_be_mended_is_reported_and_the_picture_kept(udke, tmp_path):
    Image.fromarray(blurred := observed(lettering(240), 1, trail(101), 1.5)).save(tmp_path / "in.png")
    status, out, _ = udke("deblur", tmp_path / "in.png", "-o", tmp_path / "out.png", "--json")
    assert (status, json.loads(out)["outcome"]) == (3, "failed")
    assert_allclose(Image.open(tmp_path / "out.png"), blurred)


@pytest.mark.parametrize("shape", [(240, 240), (5, 3), (1, 90)])
def test_a_picture_without_evidence_falls_back_and_says_so(udke, tmp_path, shape):
    Image.fromarray(np.full(shape, 90, np.uint8)).save(tmp_path / "flat.png")
    status, out, _ = udke("deblur", tmp_path / "flat.png", "-o", tmp_path / "out.png", "--json")
    record = json.loads(out)
    assert (status, record["fallback"], len(record["notes"])) == (0, "input", 1)
    assert_allclose(Image.open(tmp_path / "out.png"), np.full(shape, 90), atol=1)


def test_the_command_writes_the_functions_picture_and_kernel(udke, tmp_path, shaken, blind):
    Image.fromarray(shaken).save(tmp_path / "in.png")
    _, out, _ = udke("deblur", tmp_path / "in.png", "-o", tmp_path / "out.png", "--save-kernel", "--compare", "--json")
    assert (json.loads(out)["fallback"], json.loads(out)["scale"]) == (None, 1)
    assert_allclose(Image.open(tmp_path / "out.png"), 255 * blind.image, atol=0.51)
    assert_allclose(np.load(tmp_path / "out.png.kernel.npy"), blind.kernel, atol=1e-6)
    assert (tmp_path / "out.png.compare.png").exists()


def test_upscale_removes_a_wide_blur_by_itself_or_given_a_size(shaken, truth):
    enlarged = upscale(shaken).image.reshape(240, 2, 240, 2, 3).mean((1, 3))
    assert gain(enlarged, shaken, truth) > 4
    low = np.asarray(Image.fromarray(shaken).reduce(2))
    result = upscale(low, kernel_size=31)
    assert result.kernel.shape == (31, 31)
    assert gain(result.image, shaken, truth) > 2


def test_only_wide_blur_is_called_wide(photo):
    soft, flat = ndimage.gaussian_filter(photo / 255, (0.8, 0.8, 0)), np.full((80, 80, 1), 0.5)
    assert [is_wide(y) for y in (observed(photo, 1, trail(31)) / 255, soft, photo / 255, flat)] == [1, 0, 0, 0]


@pytest.mark.long
def test_a_trail_of_fifty_pixels_is_found(photo):
    blurred = observed(photo, 1, ops.resized(trail(85), 63), 1)
    result = deblur(blurred)
    assert len(result.kernel) > 45
    assert gain(best_shifted(result.image, photo / 255, 16), blurred, photo) > 3
