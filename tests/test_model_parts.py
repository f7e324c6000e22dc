"""The quick forms of the models' arithmetic, against the plain ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from scipy import signal

from udke_jax.degradation.resample import bicubic
from udke_jax.model import border, guided, polyphase, winograd
from udke_jax.model.conv import conv3x3, correlate_thin
from udke_jax.model.layers import to_depth, to_space
from udke_jax.model.unroll import observe

pytestmark = pytest.mark.usefixtures("quick_compile")


def uniform(*shapes):
    rng = np.random.default_rng(0)
    return [rng.random(shape, np.float32) for shape in shapes]


def plain(x, filters):
    return jax.lax.conv_general_dilated(x, filters, (1, 1), "SAME", dimension_numbers=("NHWC", "HWIO", "NHWC"))


@pytest.mark.parametrize("height", [1, 4, 7])
def test_winograds_convolution_is_scipys(height):
    x, filters = uniform((2, height, 5, 3), (3, 3, 3, 1))
    expected = [sum(signal.correlate2d(a[..., c], filters[..., c, 0], "same") for c in range(3)) for a in x]
    assert_allclose(jax.jit(winograd.correlate)(x, filters)[..., 0], expected, atol=2e-5)


def test_a_wide_convolution_takes_winograds_way_and_agrees_with_the_plain_one():
    x, filters = (array - 0.5 for array in uniform((1, 33, 32, 128), (3, 3, 128, 128)))
    assert jax.jit(conv3x3).lower(x, filters).as_text().count("stablehlo.convolution") == 6
    assert_allclose(jax.jit(conv3x3)(x, filters), plain(x, filters), atol=1e-4)


@pytest.mark.parametrize(("width", "columns", "group"), [(1, 3, 2), (5, 5, 8), (5, 21, 8), (6, 9, 2), (6, 10, 2)])
def test_the_thin_convolution_is_scipys(width, columns, group):
    x, filters = uniform((2, 6, columns, 3), (4, width, 3, 2))
    expected = [np.concatenate([signal.correlate(a, filters[..., o], "valid") for o in range(2)], -1) for a in x]
    assert_allclose(jax.jit(correlate_thin, static_argnums=2)(x, filters, group), expected, rtol=1e-5)


def test_the_convolutions_own_gradient_is_jaxs():
    inputs = uniform((2, 5, 6, 3), (3, 3, 3, 4))
    ours, theirs = (jax.grad(lambda *a, f=f: jnp.sin(f(*a)).sum(), (0, 1))(*inputs) for f in (conv3x3, plain))
    for found, expected in zip(ours, theirs, strict=True):
        assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize(("scale", "size"), [(1, 3), (2, 5), (3, 7), (4, 19)])
def test_the_polyphase_blur_and_its_gradient_are_the_degradation_and_its_adjoint(scale, size):
    x, kernels = uniform((2, 8 * scale, 9 * scale, 3), (2, size, size))
    before, after = polyphase.reach(size, scale)
    inner = np.s_[:, before : 8 - after, before : 9 - after]

    @jax.jit
    def run(x):
        blurred, pull = jax.vjp(lambda deep: polyphase.blur(deep, kernels, scale), to_depth(x, scale))
        padded = jnp.pad(blurred, [(0, 0), (0, 0), (before, after), (before, after)])
        together, alone = (polyphase.spread(padded[:n], kernels[:n], scale, "wrap") for n in (2, 1))
        return blurred, pull(blurred)[0], together, alone

    blurred, gradient, spread, alone = run(x)
    expected = np.stack([reference.degrade(*pair, scale) for pair in zip(x, kernels, strict=True)])[inner]
    assert_allclose(np.moveaxis(blurred, 1, -1), expected, rtol=1e-5)
    assert np.vdot(to_space(spread, scale), x) == pytest.approx(np.vdot(expected, expected), rel=1e-4)
    assert_allclose(gradient, spread, rtol=1e-5)
    assert_allclose(alone, spread[:1], rtol=1e-5)


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_the_first_canvas_is_bicubic(scale):
    (y,) = uniform((2, 5, 7, 3))
    found = jax.jit(lambda y: to_space(border.inside(border.enlarge(y, scale), y), scale))(y)
    assert_allclose(found, bicubic(y, scale), atol=1e-5)


@pytest.mark.parametrize("size", [5, 11])
def test_solve_x_on_the_canvas_is_the_dense_solve_of_the_continued_picture(size):
    y, x, kernel = uniform((3, 4, 1), (30, 32, 1), (size, size))
    kernel /= kernel.sum()
    predicted = reference.degrade(x, kernel, 2)
    distance = [np.maximum(np.abs(np.arange(n + 12) - (n + 11) / 2) - (n - 1) / 2, 0) for n in y.shape[:2]]
    share = np.outer(*(np.cos(np.minimum(d / 3.5, 1) * np.pi / 2) ** 2 for d in distance))[..., None]
    continued = predicted + share * (np.pad(y, ((6, 6), (6, 6), (0, 0)), "edge") - predicted)
    found = jax.jit(border.solve_x, static_argnums=4)(
        y[None], to_depth(x[None], 2), kernel[None], np.float32([0.01]), 2
    )
    assert_allclose(to_space(found, 2)[0], reference.solve_x(continued, x, kernel, 0.01, 2), atol=1e-4)


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_given_the_sharp_picture_the_guided_solves_find_the_kernel(photo, scale):
    scene, size = photo[: 90 * scale, 120 : 120 + 90 * scale] / np.float32(255), 4 * scale + 3
    true, start = np.roll(reference.gaussian(size, 0.8 * scale, 0.55 * scale), 1, 0), reference.gaussian(size, scale)
    seen = observe(reference.degrade(scene, true, scale)[None, 6:-6, 6:-6], 0)
    solve = jax.jit(guided.weighted_solves, static_argnums=4)
    found = solve(seen, to_depth(scene[None], scale), start[None].astype(np.float32), np.float32([0.1]), scale)[0]
    left = np.linalg.norm(found - true, axis=(1, 2)) / np.linalg.norm(start - true)
    # Uneven weights bias the second solve, and the third is guided by ridges, which are not the picture.
    assert max(left[0], left[3]) < 0.2
    assert left[1] < 0.4
