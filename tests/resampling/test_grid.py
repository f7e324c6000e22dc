import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from PIL import Image

from udke_jax.kernels import ops
from udke_jax.photo.options import Framing
from udke_jax.resampling import Axis, Grid, by_area, cubic, lanczos, resample

PLANE = np.random.default_rng(0).random((37, 30), np.float32)


@pytest.mark.parametrize("shape", [(92, 75), (37, 30), (23, 19)])
@pytest.mark.parametrize(("weight", "name"), [(cubic, "BICUBIC"), (lanczos, "LANCZOS")])
def test_resampling_is_pillows_away_from_the_edges(shape, weight, name):
    grid = Grid(*(Axis(0, old / new, new) for old, new in zip(PLANE.shape, shape, strict=True)))
    expected = np.asarray(Image.fromarray(PLANE).resize(shape[::-1], Image.Resampling[name]))
    assert_allclose(resample(PLANE[..., None], grid, weight)[8:-8, 8:-8, 0], expected[8:-8, 8:-8], atol=1e-5)


@pytest.mark.parametrize("scale", [1, 1.3, 3])
def test_enlarging_by_area_keeps_the_mean_and_the_range(scale):
    enlarged = by_area(PLANE[..., None], Framing(scale).grid(*PLANE.shape))
    assert enlarged.mean() == pytest.approx(PLANE.mean(), rel=1e-5)
    assert PLANE.min() - 1e-6 <= enlarged.min() < enlarged.max() <= PLANE.max() + 1e-6


@pytest.mark.parametrize("factor", [0.5, 0.8, 1.5, 2])
def test_a_rescaled_gaussian_is_the_gaussian_of_the_new_width(factor):
    rescaled = ops.rescaled(reference.gaussian(21, 2.4), factor)
    assert_allclose(rescaled, reference.gaussian(len(rescaled), 2.4 * factor), atol=0.03 * rescaled.max())
