import numpy as np
import pytest
import reference
from skimage import data

from udke_jax.photo import exposure


@pytest.mark.parametrize("peak", [5, 20])
@pytest.mark.parametrize("white", [1, 65535])
def test_photon_counts_are_shown_as_a_photograph_with_their_noise(peak, white):
    light = reference.degrade(data.camera()[60:316, 150:406, None] / 255 * peak, reference.gaussian(11, 1.3), 2)
    counts = np.random.default_rng(0).poisson(light)
    values = np.float32(counts / white)
    exposed = exposure.expose(values, None, None, bounded=white > 1)
    (bracket,) = exposed.brackets
    np.testing.assert_allclose(bracket.show(values), counts / counts.max(), atol=1e-6)
    assert white * exposed.noise == pytest.approx(np.sqrt(light.mean()), rel=0.1)
