import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

from udke_jax import recipes
from udke_jax.simulation.wide_blur import wide_blur


@pytest.mark.usefixtures("inner_function")
def test_every_example_is_its_truth_under_its_stated_blur_and_a_camera_adds_grain(photo):
    camera = recipes.deblur().camera
    camera.update(noise_levels=(0.0,), any_noise_share=0.0, jpeg_share=0.0, highlight_share=0.0, finish_share=0.0)
    crop, pool = 0.2 + 0.6 * photo[40:136, 170:266] / 255, np.zeros((0, 31, 31), np.float32)
    run = jax.jit(jax.vmap(lambda key: wide_blur(key, crop, pool, camera, 1)))
    found = jax.device_get(run(jax.random.split(jax.random.key(0), 24)))
    fits = np.array(
        [reference.psnr(reference.degrade(x, k, 1), y) for x, y, k in zip(found.x, found.y, found.blur, strict=True)]
    )
    processed = found.blur.min((1, 2)) < 0
    assert 6 <= processed.sum() <= 18
    assert fits[~processed].min() > 58  # Rounding to 8 bits alone gives 58.9.
    assert 33 < fits[processed].min() < np.median(fits[processed]) < 52
    assert found.kernel.min() == 0
    assert_allclose([found.kernel.sum((1, 2)), found.blur.sum((1, 2))], 1, atol=1e-5)
