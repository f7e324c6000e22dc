import jax
import numpy as np
import pytest
import reference
from made import grain, softly_halved
from numpy.testing import assert_allclose, assert_array_equal
from tiny import PHOTO, STAGED

from udke_jax.model.compact import features, kernel_net
from udke_jax.model.unroll import observe
from udke_jax.model.weights import build


@pytest.mark.parametrize("scale", [2, 4])
def test_each_ring_keeps_the_brightness_and_peaks_at_its_own_frequency(scale):
    size = 6 * scale + 3
    offsets, empty = np.arange(size) - size // 2, np.zeros((6, size - 2 * scale, size - 2 * scale), np.float32)
    rings = np.asarray(kernel_net.with_lobes(empty, np.eye(6, dtype=np.float32), scale))
    gains = rings.sum(1) @ np.cos(2 * np.pi * np.outer(offsets, kernel_net.RINGS) / scale)
    assert_allclose(rings.sum((1, 2)), 0, atol=1e-6)
    assert_array_equal(gains.argmax(1)[1:], np.arange(1, len(rings)))  # The support cannot resolve the lowest.


@pytest.mark.usefixtures("inner_function")
def test_the_mtf_is_a_gaussians_transfer_function():
    found = kernel_net.mtf(reference.gaussian(21, 1.5)[None], 3)[0] / 6 + np.exp(-8 * kernel_net.RINGS**2)
    assert_allclose(found, np.exp(-2 * (np.pi * 1.5 * kernel_net.RINGS / 3) ** 2), atol=1e-4)


def test_the_survey_is_the_same_in_jax_and_sees_grain_in_the_flat_blocks(photo):
    clean = softly_halved(photo[:192, 120:312])
    y = np.float32([clean, clean + grain((96, 96, 1), 0.6, 4)]) / 255
    found = features.block_spectra(y)
    assert_allclose(jax.jit(features.block_spectra)(y), found, atol=2e-3)
    slopes = (found[1] - found[0]).reshape(2, 3, -1)
    assert np.abs(slopes[0, 0]).sum() > 1.5 * np.abs(slopes[0, 2]).sum()
    assert_allclose(slopes[1, 1], 0, atol=1e-3)  # The grain had no colour.


def test_a_reported_kernel_has_no_lobes():
    core = reference.gaussian(7, 1)
    lobed = np.pad(1.1 * core, 2, constant_values=-0.1 / 72)
    assert_allclose(build(PHOTO).reported(lobed), core)


@pytest.mark.usefixtures("inner_function")
def test_the_learned_summary_is_the_same_in_numpy_and_adds_up_over_crops(photo):
    model, y = build(STAGED), np.float32([photo[:36, 200:236], photo[100:136, 200:236]]) / 255
    assert_allclose(jax.jit(lambda model, y: model.survey(y))(model, y), model.survey(y), rtol=1e-3, atol=3e-3)
    pool, cells = model.net_k0.pool, features.local_moments(y)
    assert_allclose(
        pool.weighted_sums(cells).mean(0), pool.weighted_sums(np.vstack(cells)[None])[0], rtol=1e-4, atol=1e-5
    )


def test_a_clipped_light_hardly_counts_toward_the_kernel_but_white_paper_does():
    night, page = np.full((2, 1, 48, 48, 3), 0.3, np.float32)
    night[:, 20:23, 20:23], page[:, :, 10:] = 1, 1
    weights = features.away_from_highlights(observe(night, 0))
    assert weights[0, 18:25, 18:25].max() < 0.1
    assert weights[0, :10].min() == 1
    assert features.away_from_highlights(observe(page, 0)).min() == 1


def test_clipping_bounds_pure_ground_and_the_ring_of_a_small_light_but_not_ink():
    night, page = np.full((2, 1, 32, 32, 3), 0.3, np.float32)
    night[:, 15:17, 15:17], night[:, :4], page[:, :, :15], page[:, :, 17:] = 1, 0, 1, 1
    low, high = (np.asarray(v)[0, ..., 0] for v in features.bounds_from_clipping(night))
    assert_allclose(low[12:20, 12:20], 0.3)
    assert np.isfinite(low).sum() == 64
    assert_array_equal(high[:, 0], [0] * 3 + [np.inf] * 29)
    low = np.asarray(features.bounds_from_clipping(page)[0])[0, 9, :, 0]
    assert_array_equal(low, [1] * 14 + [-np.inf] * 4 + [1] * 14)
