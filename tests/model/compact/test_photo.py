import dataclasses

import jax
import numpy as np
import pytest
import reference
from made import grain, observed, softly_halved
from numpy.testing import assert_allclose, assert_array_equal
from tiny import COMPACT, PHOTO

from udke_jax.model.compact import lobes, survey
from udke_jax.model.unroll import observe
from udke_jax.model.weights import adapt, assemble, build, weights_of

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.mark.parametrize("scale", [2, 4])
def test_each_ring_keeps_the_brightness_and_peaks_at_its_own_frequency(scale):
    size = 6 * scale + 3
    rings, offsets = lobes.rings(size, scale), np.arange(size) - size // 2
    gains = rings.sum(1) @ np.cos(2 * np.pi * np.outer(offsets, lobes.RINGS) / scale)
    assert_allclose(rings.sum((1, 2)), 0, atol=1e-6)
    assert_array_equal(gains.argmax(1)[1:], np.arange(1, len(rings)))  # The support cannot resolve the lowest.


def test_the_gauges_read_a_gaussians_transfer_function():
    found = np.tensordot(reference.gaussian(21, 1.5), lobes.gauges(21, 3))
    assert_allclose(found, np.exp(-2 * (np.pi * 1.5 * lobes.RINGS / 3) ** 2), atol=1e-4)


def test_the_survey_is_the_same_in_jax_and_sees_grain_in_the_flat_blocks(photo):
    clean = softly_halved(photo[:192, 120:312])
    y = np.float32([clean, clean + grain((96, 96, 1), 0.6, 4)]) / 255
    found = survey.survey(y)
    assert_allclose(jax.jit(survey.survey)(y), found, atol=2e-3)
    slopes = (found[1] - found[0]).reshape(2, 3, -1)
    assert np.abs(slopes[0, 0]).sum() > 1.5 * np.abs(slopes[0, 2]).sum()
    assert_allclose(slopes[1, 1], 0, atol=1e-3)  # The grain had no colour.


def test_a_plain_model_is_a_start_for_a_photo_model_but_not_the_reverse(photo):
    plain = build(COMPACT, 1)
    model = assemble(PHOTO, adapt(weights_of(plain), COMPACT, PHOTO))
    seen = observe(observed(photo[:64, 200:264])[None] / 255, 2)
    first, expected = (
        jax.jit(lambda m: m.first_kernel(dataclasses.replace(seen, survey=m.survey(seen.y))))(m) for m in (model, plain)
    )
    assert_allclose(first, np.pad(expected, ((0, 0), (2, 2), (2, 2))), atol=1e-6)
    with pytest.raises(ValueError, match="parametrisation='photo'"):
        adapt(weights_of(model), PHOTO, COMPACT)


def test_a_reported_kernel_has_no_lobes():
    core = reference.gaussian(7, 1)
    lobed = np.pad(1.1 * core, 2, constant_values=-0.1 / 72)
    assert_allclose(build(PHOTO).reported(lobed), core)
