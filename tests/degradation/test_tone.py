import numpy as np
import pytest
from numpy.testing import assert_allclose

from udke_jax.degradation import tone

LEVELS = np.linspace(-0.2, 1.3, 151)


def test_gamma_1_changes_nothing_and_gamma_2_4_is_srgb():
    assert_allclose(tone.to_light(LEVELS, 1), LEVELS, atol=1e-12)
    srgb = np.where(LEVELS > 0.04045, ((LEVELS.clip(0) + 0.055) / 1.055) ** 2.4, LEVELS / 12.92)
    assert_allclose(tone.to_light(LEVELS, 2.4), srgb, atol=1e-3)


@pytest.mark.parametrize("gamma", [1, 1.8, 2.8])
def test_the_inverse_and_the_slope_are_the_curves(gamma):
    assert_allclose(tone.to_levels(tone.to_light(LEVELS, gamma), gamma), LEVELS, atol=1e-9)
    differences = (tone.to_light(LEVELS + 1e-7, gamma) - tone.to_light(LEVELS - 1e-7, gamma)) / 2e-7
    assert_allclose(tone.slope(LEVELS, gamma), differences, rtol=1e-5)
