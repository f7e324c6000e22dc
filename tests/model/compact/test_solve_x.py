import jax
import numpy as np
import pytest
import reference
from made import uniform
from numpy.testing import assert_allclose

from udke_jax.degradation.space_to_depth import to_depth, to_space
from udke_jax.model.compact.solves import first_canvas, inside, misfit, solve_x
from udke_jax.resampling import bicubic


@pytest.mark.parametrize("scale", [2, 3, 4])
@pytest.mark.usefixtures("inner_function")
def test_the_first_canvas_is_bicubic(scale):
    (y,) = uniform((2, 5, 7, 3))
    found = jax.jit(lambda y: to_space(inside(first_canvas(y, scale), y), scale))(y)
    assert_allclose(found, bicubic(y, scale), atol=1e-5)


@pytest.mark.parametrize("size", [5, 11])
@pytest.mark.usefixtures("inner_function")
def test_solve_x_on_the_canvas_is_the_dense_solve_of_the_continued_picture(size):
    y, x, kernel = uniform((3, 4, 1), (30, 32, 1), (size, size))
    kernel /= kernel.sum()
    predicted = reference.degrade(x, kernel, 2)
    distance = [np.maximum(np.abs(np.arange(n + 12) - (n + 11) / 2) - (n - 1) / 2, 0) for n in y.shape[:2]]
    share = np.outer(*(np.cos(np.minimum(d / 3.5, 1) * np.pi / 2) ** 2 for d in distance))[..., None]
    continued = predicted + share * (np.pad(y, ((6, 6), (6, 6), (0, 0)), "edge") - predicted)
    found = jax.jit(solve_x, static_argnums=4)(y[None], to_depth(x[None], 2), kernel[None], np.float32([0.01]), 2)
    assert_allclose(to_space(found, 2)[0], reference.solve_x(continued, x, kernel, 0.01, 2), atol=1e-4)


@pytest.mark.parametrize("scale", [2, 3, 4])
@pytest.mark.usefixtures("inner_function")
def test_on_the_centre_grid_the_true_picture_has_no_misfit_and_a_solve_removes_that_of_another(scale):
    x, other = uniform((20 * scale, 24 * scale, 1), (20 * scale, 24 * scale, 1))
    kernel = np.roll(reference.gaussian(6 * scale + 3, 0.8 * scale, 0.6 * scale), 1, 1)[None].astype(np.float32)
    y = reference.degrade_centred(x, kernel[0], scale)[None, 6:-6, 6:-6].astype(np.float32)
    worst = jax.jit(lambda canvas: abs(misfit(y, canvas, kernel, scale, 0, True)).max())
    solve = jax.jit(lambda canvas: solve_x(y, canvas, kernel, np.float32([1e-7]), scale, True))
    wrong = to_depth(other[None], scale)
    assert max(worst(to_depth(x[None], scale)), worst(solve(wrong))) < 2e-3 < 0.05 < worst(wrong)
