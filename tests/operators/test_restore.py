import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from scipy import ndimage

import udke_jax as udke

SHAKE = ndimage.gaussian_filter(np.pad(np.eye(5)[::-1] + np.eye(5)[0] / 2, 2), 0.5)
SHAKE /= SHAKE.sum()


def smooth(image, sigma):
    """Edge-preserving diffusion."""
    for axis in (-3, -2) * 3:
        flow = sigma / 4 * jnp.tanh(jnp.diff(image, axis=axis) / sigma)
        image += jnp.diff(flow, axis=axis, prepend=0, append=0)
    return image


def shot(photo, scale, kernel=SHAKE):
    """A crop of a blurred picture, which has seen beyond its borders, and its truth."""
    sharp = photo[60:160, 180:280, 1:2] / 255
    y = ndimage.correlate(sharp, kernel[..., None])[20:68:scale, 20:74:scale]
    return np.float32(y + np.random.default_rng(0).normal(0, 1 / 255, y.shape)), sharp[20:68, 20:74]


def test_it_restores_a_crop_up_to_its_borders_and_ignores_samples_without_weight(photo):
    y, truth = shot(photo, 1)
    run = jax.jit(lambda y, weights: udke.restore(y, udke.Blur(SHAKE, 1, weights=weights), smooth, 1))
    found = np.asarray(run(y, np.ones(y.shape, bool)))
    ring = np.pad(np.zeros((40, 46), bool), 4, constant_values=True)
    assert reference.psnr(found, truth) > reference.psnr(y, truth) + 5
    assert reference.psnr(found[ring], truth[ring]) > reference.psnr(y[ring], truth[ring]) + 2
    alive = np.random.default_rng(1).random(y.shape) > 0.1
    holed = run(np.where(alive, y, np.nan), alive)
    assert reference.psnr(holed, truth) > reference.psnr(found, truth) - 1
    assert_allclose(run(np.where(alive, y, 9), alive), holed, atol=1e-5)


def test_it_enlarges_better_than_splines(photo):
    kernel = reference.gaussian(9, 1.2)
    y, truth = shot(photo, 2, kernel)
    splines = ndimage.map_coordinates(y[..., 0], np.indices((48, 54)) / 2, mode="nearest")[..., None]
    found = udke.restore(y, udke.Blur(kernel), smooth, 1)
    assert reference.psnr(found, truth) > reference.psnr(splines, truth) + 1


@dataclasses.dataclass
class Gain:
    """An operator of a user's own, with no borders."""

    gain: float

    def __call__(self, x):
        return self.gain * x

    adjoint = __call__

    def solve_x(self, y, x, alpha):
        return (self.gain * y + alpha * x) / (self.gain**2 + alpha)


def test_with_a_gaussian_prior_and_any_operator_it_finds_the_posterior_mean():
    """This fixes the units: `noise` is in grey levels, and `sigma` in the image's."""
    y, spread = np.random.default_rng(0).random((6, 5, 3)), 0.2
    found = udke.restore(y, Gain(0.5), lambda image, sigma: image / (1 + (sigma / spread) ** 2), 51, sigmas=[0.3] * 40)
    assert_allclose(found, 0.5 * y / (0.5**2 + (51 / 255 / spread) ** 2), atol=1e-5)


def test_under_vmap_its_gradients_in_the_operator_the_noise_and_the_denoiser_are_true(float64):
    y, _, kernel = reference.problem(0, 6, 5, 1, 3, 2)

    def cost(step):
        blur = udke.Blur(kernel + step * kernel.T, weights=1 + step * y)
        found = udke.restore(y + step, blur, lambda image, sigma: smooth(image, (1 + step) * sigma), 9 + 9 * step)
        return jnp.sin(3 * found).sum()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(cost)))(np.array([0, 1e-5, -1e-5]))
    assert slopes[0] == pytest.approx(float(values[1] - values[2]) / 2e-5, rel=1e-5)


def test_errors_name_their_cause():
    y, blur = np.ones((4, 4, 1)), udke.Blur(np.ones((1, 1)), 1)
    with pytest.raises(ValueError, match=r"y\[..., None\]"):
        udke.restore(y[..., 0], blur, smooth, 1)
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        udke.restore(y, blur, smooth, [1, 2])
    with pytest.raises(ValueError, match="the denoiser turned"):
        udke.restore(y, Gain(1), lambda image, sigma: image[1:], 1)
    with pytest.raises(FloatingPointError, match="the denoiser gave NaN"):
        udke.restore(y, Gain(1), lambda image, sigma: jnp.log(-image), 1)
