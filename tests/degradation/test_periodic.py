import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from udke_jax.degradation.periodic import periodic_part


@pytest.mark.usefixtures("inner_function")
def test_the_periodic_part_keeps_the_mean_and_the_laplacian_and_loses_the_jump():
    x = (np.random.default_rng(0).random((9, 12, 2)) + np.arange(12)[:, None]).astype(np.float32)
    found = np.asarray(jax.jit(periodic_part)(x))
    assert_allclose(found.mean((0, 1)), x.mean((0, 1)), rtol=1e-5)
    assert_allclose(ndimage.laplace(found[..., 1], mode="wrap"), ndimage.laplace(x[..., 1], mode="nearest"), atol=1e-4)
