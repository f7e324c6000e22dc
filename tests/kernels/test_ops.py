import warnings

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

from udke_jax.kernels.files import load_pool
from udke_jax.kernels.ops import ellipse

pytestmark = pytest.mark.usefixtures("quick_compile")


def test_a_pool_is_centred_fitted_and_flipped_on_request(tmp_path):
    np.save(tmp_path / "k.npy", np.pad(reference.gaussian(9, 1.4, 0.9) * (1 + np.arange(9)), ((0, 7), (4, 1))))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        (plain,), (flipped,) = (load_pool([tmp_path], 11, flip).values() for flip in (False, True))
    assert_allclose(reference.centroid(plain), 5, atol=0.01)
    assert_allclose(flipped, plain[::-1, ::-1], atol=1e-4)
    assert np.abs(flipped - plain).max() > 1e-3
    with pytest.warns(UserWarning, match=r"cuts off mass.*k\.npy"):
        assert load_pool([tmp_path], 3)["k.npy"].sum() == pytest.approx(1)


def test_published_kernel_files_load(shared):
    with pytest.warns(UserWarning, match="cuts off mass"):
        pool = load_pool([shared / "data/kernels/files"], 11)
    assert len(pool) == 8 + 12 + 4
    assert_allclose([reference.centroid(kernel) for kernel in pool.values()], 5, atol=0.05)


def test_the_ellipse_is_that_of_a_gaussian():
    assert ellipse(reference.gaussian(25, 1.0, 2.5)) == pytest.approx((2.5, 1, 45), abs=1e-3)
    assert ellipse(np.outer(*(np.exp(-(np.arange(-9, 10) ** 2) / v) for v in (8, 2)))) == pytest.approx(
        (2, 1, 90), abs=1e-3
    )
