import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_array_equal

from udke_jax.kernels.sample import Draws
from udke_jax.legacy.camera import camera_processing, exposure

pytestmark = pytest.mark.usefixtures("quick_compile")


def test_a_cameras_sharpening_is_in_the_blur_and_its_grain_is_grey(photo):
    sharp, kernel = photo[:160, 160:320] / np.float32(255), reference.gaussian(21, 1.5).astype(np.float32)
    low, white = reference.degrade(sharp, kernel, 2), np.random.default_rng(0).normal(size=(80, 80, 3))
    run = jax.jit(lambda white: camera_processing(Draws(jax.random.key(1), 8), white, low, kernel, 2, True))
    (first, blur), (second, _) = run(white), run(-white)
    picture, grain = (first + second)[4:-4, 4:-4] / 2, (first - second)[4:-4, 4:-4] / 2
    expected = reference.degrade(sharp, np.asarray(blur), 2)[4:-4, 4:-4]
    assert reference.psnr(picture, expected) > reference.psnr(picture, low[4:-4, 4:-4]) + 20
    assert np.corrcoef(grain[..., 0].ravel(), grain[..., 1].ravel())[0, 1] > 0.8
    assert 0.2 < 255 * grain.std() < 7


def test_a_real_scene_is_softer_under_a_wider_blur_and_any_other_is_untouched():
    point = np.pad(np.ones((1, 1, 3), np.float32), ((8, 9), (8, 9), (0, 0)))
    run = jax.jit(lambda kernel, real: exposure(Draws(jax.random.key(0), 3), point, kernel, 2, real)[0][..., 0])
    narrow, wide = (np.asarray(run(reference.gaussian(15, sigma), True)) for sigma in (1, 1.5))
    spreads = [np.sqrt(np.average((np.arange(18) - 8) ** 2, weights=spot.sum(0))) for spot in (narrow, wide)]
    assert 0.45 < spreads[0] < 1.1
    assert spreads[1] == pytest.approx(1.5 * spreads[0], rel=0.05)
    assert_array_equal(run(reference.gaussian(15, 1), False), point[..., 0])
