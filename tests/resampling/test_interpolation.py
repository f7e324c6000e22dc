import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

from udke_jax.resampling import bicubic

Y = np.random.default_rng(0).random((2, 13, 15, 3), np.float32)


@pytest.mark.parametrize("array", [np.asarray, jnp.asarray])
@pytest.mark.parametrize("mode", ["edge", "wrap"])
@pytest.mark.usefixtures("inner_function")
def test_bicubic_is_pillows_on_the_continued_picture(array, mode):
    expected = Image.fromarray(np.pad(Y[0, ..., 0], 2, mode)).resize((57, 51), Image.Resampling.BICUBIC)
    found = bicubic(array(Y), 3, offset=1, mode=mode)
    assert (type(found), found.dtype) == (type(array(Y)), np.float32)
    assert_allclose(found[0, ..., 0], np.asarray(expected)[6:-6, 6:-6], atol=1e-5)
