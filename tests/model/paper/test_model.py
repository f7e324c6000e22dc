import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import tiny
from numpy.testing import assert_allclose
from scipy import ndimage

import udke_jax as udke
from udke_jax.model.paper.model import relu_that_revives
from udke_jax.model.unroll import observe
from udke_jax.model.weights import build


@pytest.mark.parametrize("trained", [False, True])
@pytest.mark.usefixtures("inner_function")
def test_solve_k_in_float32_is_float64s_at_the_models_own_alphas(photo, trained):
    model = udke.load_model("paper_small_x2") if trained else build(dataclasses.replace(tiny.SCALED, kernel_size=11))
    sharp = photo[60:188, 160:288] / 255
    scenes = [sharp, 0.9 + 0.05 * sharp, photo[:128, 384:] / 255, np.full_like(sharp, 0.8)]
    y = np.stack([reference.degrade(x, reference.gaussian(11, 2.0, 1.2), 2) for x in scenes]).astype(np.float32)
    observation = observe(y, 0.0)
    x, kernel = jax.jit(lambda: (model.first_image(observation), model.first_kernel(observation)))()
    for alpha in jax.jit(model.hypers)(observation).alpha_k:
        for index, found in enumerate(model.solve_k(observation, x, kernel, alpha)):
            expected = reference.solve_k(y[index], x[index], np.float64(kernel[index]), float(alpha[index]), 2)
            assert np.linalg.norm(found - expected) < 0.01 * np.linalg.norm(expected), index


def test_a_negative_tap_gets_only_the_gradient_that_raises_it():
    value, pull = jax.vjp(relu_that_revives, jnp.array([2.0, 2.0, -1.0, -1.0]))
    assert_allclose(value, [2, 2, 0, 0])
    assert_allclose(pull(jnp.array([3.0, -3.0, 3.0, -3.0]))[0], [3, -3, 0, -3])


@pytest.mark.long
def test_the_shipped_model_restores_a_photo_that_does_not_wrap(photo):
    sharp, kernel = photo[:384, 64:448] / 255, reference.gaussian(11, 2.0, 1.1)
    low = reference.degrade(sharp, kernel, 2, "reflect") + np.random.default_rng(0).normal(0, 0.01, (192, 192, 3))
    result = udke.upscale(low.clip(0, 1), noise=2.55, align="corner", model="paper_small_x2")
    spline = ndimage.map_coordinates(low[..., 1], np.indices((384, 384)) / 2, mode="nearest")
    assert reference.psnr(result.image[..., 1], sharp[..., 1]) > reference.psnr(spline, sharp[..., 1]) + 2.5
    assert reference.psnr(result.kernel, kernel) > reference.psnr(result.kernel[::-1], kernel) + 3
