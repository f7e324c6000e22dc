import warnings

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

from udke_jax.kernels.files import load_pool
from udke_jax.kernels.ops import ellipse


def test_a_pool_is_centred_fitted_and_flipped_on_request(tmp_path):
    np.save(tmp_path / "k.npy", np.pad(reference.gaussian(9, 1.4, 0.9) * (1 + np.arange(9)), ((0, 7), (4, 1))))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        (plain,), (flipped,) = (load_pool([tmp_path], 11, flip).values() for flip in (False, True))
    assert_allclose(reference.centroid(plain), 5, atol=0.01)
    assert_allclose(flipped, plain[::-1, ::-1], atol=1e-4)
    assert np.abs(flipped - plain).max() > 1e-3


def test_a_pool_that_would_be_cut_is_refused_with_the_size_that_it_needs(tmp_path):
    kernel = reference.gaussian(31, 3)
    np.savez(tmp_path / "k.npz", reference.gaussian(31, 2.4), kernel)
    assert kernel[8:-8, 8:-8].sum() < 0.99 < kernel[7:-7, 7:-7].sum()
    with pytest.raises(ValueError, match=r"k.npz\[1\], which needs a kernel size of 17"):
        load_pool([tmp_path], 11)
    assert_allclose(load_pool([tmp_path], 17)["k.npz[1]"], reference.gaussian(17, 3))


def test_published_kernel_files_load(shared):
    pool = load_pool([shared / "data/kernels/files"], 25)
    assert len(pool) == 8 + 12 + 4
    assert_allclose([reference.centroid(kernel) for kernel in pool.values()], 12, atol=0.05)


def test_the_ellipse_is_that_of_a_gaussian():
    assert ellipse(reference.gaussian(25, 1.0, 2.5)) == pytest.approx((2.5, 1, 45), abs=1e-3)
    assert ellipse(np.outer(*(np.exp(-(np.arange(-9, 10) ** 2) / v) for v in (8, 2)))) == pytest.approx(
        (2, 1, 90), abs=1e-3
    )
