import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal

from udke_jax.kernels.sample import FAMILIES, sample_kernel


@pytest.mark.parametrize(("size", "scale"), [(11, 2), (11, 4), (19, 4)])
def test_sampled_kernels_are_centred_varied_and_seeded(size, scale):
    draw = jax.jit(jax.vmap(lambda key, lens: sample_kernel(key, size, scale, FAMILIES, lens)))
    keys, lens = jax.random.split(jax.random.key(0), 2000), np.zeros(2000, bool)
    kernels = np.asarray(draw(keys, lens))
    assert_array_equal(kernels, draw(keys, lens))
    assert_allclose(kernels.sum((1, 2)), 1, atol=1e-5)
    assert_allclose([reference.centroid(kernel) for kernel in kernels], size // 2, atol=0.03)
    widths = (4 * np.pi * (kernels**2).sum((1, 2))) ** -0.5  # A Gaussian's sigma.
    assert widths.min() < 0.7
    assert widths.max() > size / 6
    lopsided = np.abs(kernels - kernels[:, ::-1, ::-1]).sum((1, 2)) > 0.1
    assert 0.2 < lopsided.mean() < 0.8
    assert kernels.min() < 0 <= np.min(draw(keys, ~lens))
