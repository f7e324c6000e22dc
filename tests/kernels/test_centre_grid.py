import jax.numpy as jnp
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from scipy import ndimage

from udke_jax.kernels import centre_grid
from udke_jax.resampling import shift


@pytest.fixture(scope="module")
def smooth():
    return ndimage.gaussian_filter(np.random.default_rng(0).random((48, 60, 1)), (1.5, 1.5, 0), mode="wrap")


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_centred_taps_sample_the_blurred_picture_in_the_middle_of_each_block(smooth, scale):
    kernel = np.roll(reference.gaussian(4 * scale + 3, 0.6 * scale, 0.4 * scale), 1, 0)
    corner = centre_grid.as_corner_kernel(centre_grid.centred_taps(kernel, scale), scale)
    assert_allclose(
        reference.degrade(smooth, corner, scale), reference.degrade_centred(smooth, kernel, scale), atol=3e-4
    )


@pytest.mark.parametrize("amount", [0, 0.5, -1, -1.5])
def test_moving_agrees_with_a_spline(smooth, amount):
    expected = ndimage.shift(smooth, (amount, amount, 0), order=5, mode="nearest")
    for picture in (smooth, jnp.asarray(smooth)):
        assert_allclose(shift(picture, (amount, amount))[8:-8, 8:-8], expected[8:-8, 8:-8], atol=0.15 / 255)
