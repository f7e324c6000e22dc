import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from udke_jax.photo import tiled


@pytest.mark.parametrize("passes", [2, 4, 8])
def test_every_flip_is_turned_back_onto_the_same_grid(passes):
    rng = np.random.default_rng(0)
    y, kernels = rng.random((5, 7, 2)), rng.random((1, 5, 5))

    def spread(y, kernels):
        sparse = np.zeros((3 * len(y), 3 * y.shape[1], 2))
        sparse[::3, ::3] = y
        return ndimage.convolve(sparse, kernels[0, ..., None], mode="constant")[None]

    found = tiled.average_flips(lambda each, k: [spread(y, k) for y in each], [y, y[1:]], kernels, passes)
    assert_allclose(found[0], spread(y, kernels))
    assert_allclose(found[1], spread(y[1:], kernels))
