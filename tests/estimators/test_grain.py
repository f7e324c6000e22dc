import numpy as np
import pytest
from made import grain, lettering, softly_halved
from PIL import Image
from skimage import data

from udke_jax.estimators.noise import estimate_grain, estimate_noise


def measured(pixels):
    y = np.float32(np.rint(pixels.clip(0, 255)) / 255)
    return estimate_grain(y, estimate_noise(y))


@pytest.mark.parametrize(("sigma", "level", "channels"), [(0.6, 2, 3), (0.8, 6, 1), (1.2, 4, 3)])
def test_smoothed_noise_is_measured(photo, sigma, level, channels):
    clean = 30 + 0.75 * softly_halved(photo)
    assert measured(clean + grain((256, 256, channels), sigma, level)) == pytest.approx(level, rel=0.2)


def test_strong_grain_counts_where_it_fills_the_picture():
    assert measured(128 + grain((128, 128, 3), 0.9, 14)) == pytest.approx(14, rel=0.15)


def test_texture_lettering_and_white_noise_are_not_grain(photo):
    clean = softly_halved(photo)
    noisy = clean + np.random.default_rng(0).normal(0, 5, clean.shape)
    for pixels in (clean, noisy, lettering(), data.grass()[..., None], data.gravel()[..., None], clean[:9]):
        assert measured(pixels) == 0


@pytest.mark.parametrize("noise", [0, 6])
def test_a_rough_grey_surface_reads_as_only_the_noise_that_is_on_it(noise):
    gravel = np.asarray(Image.fromarray(data.gravel()).resize((256, 256), Image.BICUBIC))[..., None]
    pixels = np.rint(gravel + np.random.default_rng(0).normal(0, noise, gravel.shape)).clip(0, 255)
    assert estimate_noise(np.float32(pixels / 255)) == pytest.approx(noise, abs=1)
    assert measured(pixels) == 0
