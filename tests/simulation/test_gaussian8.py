import jax
import numpy as np
import pytest
from scipy import optimize

import udke_jax as udke
from udke_jax.evaluation import protocols


@pytest.mark.parametrize("scale", [2, 4])
def test_an_example_is_the_protocols_own_picture_at_some_width(photo, scale):
    config = udke.load_config(f"gaussian8_x{scale}")
    config.camera.update(quantise=False, grey_share=0.0)
    batch = jax.jit(lambda x: udke.simulate(jax.random.key(1), x, config))(photo[None, 40:168, 160:288])

    def error(sigma):
        kernel = protocols.gaussian(21, (sigma**2, sigma**2))
        low = protocols.observe(protocols.PROTOCOLS["gaussian8"], np.asarray(batch.x[0]), kernel, scale)[1]
        return np.abs(low - batch.y[0])[8:-8, 8:-8].max()

    assert optimize.minimize_scalar(error, bounds=(0.2, scale), options={"xatol": 1e-5}).fun < 1e-4
