"""Calling the shipped models: known kernels, grey pictures, and derivatives against finite differences in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import tiny
from flax import nnx
from made import trail
from numpy.testing import assert_allclose
from scipy import ndimage, signal

import udke_jax as udke
from udke_jax.model.paper.release import Release
from udke_jax.model.store import shipped_names


def gaussian(width, size=9):
    line = jnp.exp(-((jnp.arange(size) - size // 2) ** 2) / (2 * width**2))
    return jnp.outer(line, line) / line.sum() ** 2


def assert_true_derivatives(function, at, step=1e-6, second=True):
    """Of a function of one number: reverse mode, forward mode, and forward over reverse."""
    with_slope = jax.jit(lambda t: jax.jvp(jax.value_and_grad(function), (t,), (1.0,)))
    if not second:
        with_slope = jax.jit(lambda t: (jax.value_and_grad(function)(t), (jax.jvp(function, (t,), (1.0,))[1], 0)))
    (_, reverse), (forward, curvature) = with_slope(at)
    before, after = (np.array(with_slope(at + change)[0]) for change in (-step, step))
    slope, bend = (after - before) / (2 * step)
    assert abs(slope) > 1e-4
    assert_allclose([reverse, forward], slope, rtol=1e-3)
    if second:
        assert_allclose(curvature, bend, rtol=1e-2)


@pytest.mark.long
@pytest.mark.parametrize("name", shipped_names())
def test_the_derivatives_in_a_psfs_width_are_true(photo, float64, name):
    """The width acts through y and the noise of a blind run, and then as a known kernel."""
    model = udke.load_model(name)
    scale = model.config.scale
    side = 48 if scale == 1 else 16 * scale
    sharp = 0.1 + 0.8 * photo[None, 90 : 90 + side, 180 : 180 + side] / 255
    sharp[:, :6] = 0.5  # A flat part, where a square root's derivative would be infinite.

    def error(width):
        y = udke.degrade(sharp, gaussian(width), scale)
        images, kernels = model(y, width)
        known, _ = model(y, 1.0, kernel=gaussian(width + 0.1))
        return 100 * (jnp.mean((images[-1] - sharp) ** 2) + jnp.mean((known[-1] - sharp) ** 2)) + kernels.var()

    assert_true_derivatives(error, 1.3, 1e-8)


@pytest.mark.usefixtures("inner_function")
def test_the_derivative_of_the_releases_truncated_solve_is_true(photo, float64):
    model, sharp = Release(tiny.PAPER, nnx.Rngs(0)), ndimage.gaussian_filter(photo[90:122, 180:212] / 255, (1, 1, 0))

    def spread(width):
        x = udke.degrade(sharp[None], gaussian(width), 1)
        kernel = model.solve_k(udke.model.unroll.observe(x[:, 1::2, ::2], 0), x, jnp.zeros((1, 7, 7)), jnp.zeros(1))
        return (kernel**2).sum()

    assert_true_derivatives(spread, 1.3, second=False)


def test_a_known_kernel_beats_a_wrong_one_in_colour_and_in_grey(photo):
    model, sharp, true = udke.load_model("compact_x2"), photo[60:156, 180:276] / 255, reference.gaussian(11, 2, 1.2)
    y = reference.degrade(sharp, true, 2, "reflect")
    images, kernels = model(np.stack([y, y]), 0, kernel=np.stack([true, true[::-1]]))
    right, wrong = (reference.psnr(image, sharp) for image in images[-1])
    assert right > wrong + 2
    assert_allclose(kernels[-1, 0], true, atol=1e-7)
    grey = model(np.stack([y, y])[..., 1:2], 0, kernel=true)[0][-1, 0]
    assert reference.psnr(grey, sharp[..., 1:2]) > right - 0.5


@pytest.mark.long
def test_calling_the_deblurring_model_finds_the_kernel_that_deblur_does(photo):
    shaken = ndimage.correlate(photo[:200, 130:330] / np.float32(255), trail(25)[..., None])
    called = np.asarray(udke.load_model("deblur")(shaken[None], 1.0)[1][-1, 0])
    found = udke.deblur(shaken, noise=1).kernel
    assert signal.correlate(called, found).max() > 0.93 * np.linalg.norm(called) * np.linalg.norm(found)
