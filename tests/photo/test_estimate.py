import numpy as np
import pytest
import reference
from made import trail
from numpy.testing import assert_array_equal
from scipy import ndimage

import udke_jax as udke
from udke_jax.estimators.crops import detail_beyond_noise
from udke_jax.estimators.noise import estimate_noise
from udke_jax.photo import tiled
from udke_jax.photo.files import LEAST_DETAIL


@pytest.mark.parametrize("options", [{}, {"noise": 5, "scale": 1.5}])
def test_the_kernel_is_upscales_and_nothing_is_restored(photo, monkeypatch, options):
    image = np.dstack([photo[60:156:2, 180:260:2], np.tri(48, 40, 25, np.uint8) * 255])
    expected = udke.upscale(image, **options).kernel
    monkeypatch.delattr(tiled, "restore")
    assert_array_equal(udke.estimate_kernel(image, **options), expected)


def test_only_a_picture_with_edges_in_two_directions_has_detail(photo):
    rng, (rows, columns) = np.random.default_rng(0), np.indices((128, 128))

    def measured(picture, noise):
        noisy = np.atleast_3d(picture) + rng.normal(0, noise / 255, (128, 128, 3))
        return detail_beyond_noise(noisy, estimate_noise(noisy))

    for empty in (0 * rows + 0.5, (rows + columns) / 400 + 0.2, 0.3 + 0.4 * (columns // 8 % 2)):
        assert max(measured(empty, 1), measured(empty, 10)) < LEAST_DETAIL
    soft = reference.degrade(photo[:256, 128:384] / 255, reference.gaussian(11, 3), 2)
    assert min(measured(soft, 1), measured(soft, 10)) > 4 * LEAST_DETAIL


def test_at_scale_1_the_kernel_is_the_one_that_deblur_finds(photo):
    shaken = ndimage.correlate(photo[:200, 130:330] / 255, trail(19)[..., None])
    kernel = udke.estimate_kernel(shaken, 1)
    assert len(kernel) > 11
    assert_array_equal(kernel, udke.deblur(shaken).kernel)
