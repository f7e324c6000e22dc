import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from skimage import color, data

from udke_jax.estimators.noise import estimate_noise
from udke_jax.simulation.plain import simulate
from udke_jax.training.config import base_config

LOPSIDED = np.arange(1.0, 26).reshape(5, 5) ** 2


@pytest.mark.parametrize("wrap", [True, False])
def test_a_simulated_example_is_the_blurred_crop_plus_its_noise(photo, wrap):
    camera, crop, kernel = base_config().camera, photo[:128, :128], (LOPSIDED / LOPSIDED.sum()).astype(np.float32)
    camera.update(wrap=wrap, noise_levels=(5.0,))
    example = jax.jit(lambda key, pool: simulate(key, crop / 255, pool, camera, 2))(jax.random.key(0), kernel[None])
    expected = (
        reference.degrade(crop / 255, kernel, 2)
        if wrap
        else reference.degrade(crop / 255, kernel, 2, "constant")[1:-1, 1:-1]
    )
    assert_allclose(example.x, (crop if wrap else crop[2:-2, 2:-2]) / 255, atol=1e-6)
    assert np.std(255 * (example.y - expected)) == pytest.approx(5, rel=0.03)
    assert np.abs(255 * (example.y - expected)).max() < 25


def test_an_estimated_noise_level_errs_about_as_the_estimator_does():
    camera = base_config().camera
    camera.update(noise_levels=(0.0,), estimate_share=1.0)
    crop, keys = data.coffee()[100:300, 200:400], jax.random.split(jax.random.key(0), 15)
    run = jax.jit(jax.vmap(lambda key, pool: simulate(key, crop / 255, pool, camera, 2), (0, None)))
    for sigma in (0.6, 1.5):
        examples = run(keys, reference.gaussian(9, sigma)[None])
        assert 0.5 < np.median(examples.noise) / estimate_noise(np.asarray(examples.y[0])) < 2


@pytest.mark.usefixtures("inner_function")
def test_soft_colour_keeps_the_brightness_and_only_resized_pictures_lose_their_noise(photo):
    camera, crop = base_config().camera, 64 + photo[300:364, 100:164] // 2
    camera.update(noise_levels=(5.0,), soft_colour_share=1.0, resized_clean_share=1.0)
    run = jax.jit(lambda pool: simulate(jax.random.key(0), crop / 255, pool, camera, 2))
    lobed = np.outer(*[[-0.1, 0.3, 0.6, 0.3, -0.1]] * 2)
    resized, blurred = (run(kernel[None]) for kernel in (lobed, reference.gaussian(5, 1)))
    assert (resized.noise, blurred.noise) == (0, 5)
    assert_allclose(resized.y, reference.degrade(np.asarray(resized.x), lobed, 2), atol=1e-5)
    before, after = color.rgb2ycbcr(crop), color.rgb2ycbcr(np.asarray(resized.x))
    assert_allclose(after[..., 0], before[..., 0], atol=0.01)
    assert np.diff(after[..., 2]).std() < 0.9 * np.diff(before[..., 2]).std()
