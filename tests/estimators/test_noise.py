import numpy as np
import pytest
from made import lettering, observed
from scipy import ndimage

from udke_jax.estimators.noise import estimate_noise


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("noise", [0, 2.55, 7.65, 15])
def test_the_noise_estimate_is_close(photo, noise, channels):
    low = observed(photo[..., :channels], noise=noise) / np.float32(255)
    assert estimate_noise(low) == pytest.approx(noise, rel=0.1, abs=0.4)


@pytest.mark.parametrize(("noise", "expected"), [(0.08, 0), (0.5, 0.5)])
def test_a_level_lost_in_the_rounding_counts_as_none(noise, expected):
    rng = np.random.default_rng(0)
    scene = ndimage.gaussian_filter(rng.normal(128, 600, (200, 200, 3)), (8, 8, 0))
    low = np.rint(scene + rng.normal(0, noise, scene.shape)) / np.float32(255)
    assert estimate_noise(low) == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("channels", [1, 3])
def test_clean_lettering_is_not_noise_but_noise_on_it_is(channels):
    page = lettering()[..., :channels]
    noisy = np.rint(0.8 * page + 25 + np.random.default_rng(0).normal(0, 4, page.shape))
    assert estimate_noise(page / np.float32(255)) <= 1
    assert estimate_noise(noisy / np.float32(255)) == pytest.approx(4, rel=0.25)
