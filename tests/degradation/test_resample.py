import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

from udke_jax.degradation.resample import bicubic

pytestmark = pytest.mark.usefixtures("quick_compile")

Y = np.random.default_rng(0).random((2, 13, 15, 3), np.float32)


def test_bicubic_is_pillows_away_from_the_border():
    expected = Image.fromarray(Y[0, ..., 0]).resize((45, 39), Image.Resampling.BICUBIC)
    assert_allclose(bicubic(Y, 3, offset=1)[0, 6:-6, 6:-6, 0], np.asarray(expected)[6:-6, 6:-6], atol=1e-5)
