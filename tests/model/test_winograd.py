import jax
import numpy as np
import pytest
from made import uniform
from numpy.testing import assert_allclose
from scipy import signal

from udke_jax.model.conv import winograd, winograd_filter_gradient


@pytest.mark.parametrize("height", [1, 4, 7])
@pytest.mark.usefixtures("inner_function")
def test_winograds_convolution_is_scipys(height):
    x, filters = uniform((2, height, 5, 3), (3, 3, 3, 1))
    expected = [sum(signal.correlate2d(a[..., c], filters[..., c, 0], "same") for c in range(3)) for a in x]
    assert_allclose(jax.jit(winograd)(x, filters)[..., 0], expected, atol=2e-5)


@pytest.mark.parametrize("height", [1, 4, 7])
def test_the_filter_gradient_is_the_correlation_of_input_and_output(height):
    x, grad = uniform((2, height, 5, 1), (2, height, 5, 1))
    expected = sum(signal.correlate2d(np.pad(a[..., 0], 1), g[..., 0], "valid") for a, g in zip(x, grad, strict=True))
    assert_allclose(jax.jit(winograd_filter_gradient)(x, grad)[..., 0, 0], expected, atol=1e-4)
