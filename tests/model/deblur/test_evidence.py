import jax
import numpy as np
import pytest
import reference
from made import trail
from numpy.testing import assert_allclose
from scipy import ndimage

from udke_jax.model.deblur.evidence import gather

TRUE = trail(13)
GUESS = (TRUE + TRUE[::-1, ::-1]) / 2  # Its spectrum's size is nearly right, and its phase is wrong.
EVERYWHERE = np.ones((128, 128), bool)


def changes(y, counted=EVERYWHERE, variance=1e-5, kernel=GUESS):
    return np.array(jax.jit(gather)(np.float32(y), counted, variance, np.float32(kernel), 0.0).changes)


def agreement(change, wanted):
    return np.corrcoef(change.ravel(), wanted.ravel())[0, 1]


@pytest.fixture(scope="module")
def cells():
    scene = np.sign(ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(128, 128)), 7, mode="wrap"))
    return reference.degrade(0.5 + 0.3 * scene[..., None], TRUE, 1, "wrap")[..., 0]


@pytest.mark.usefixtures("inner_function")
def test_edges_tell_a_kernel_from_its_mirror_image(cells):
    odd = TRUE - TRUE[::-1, ::-1]
    assert min(agreement(change - change[::-1, ::-1], odd) for change in changes(cells).transpose(2, 0, 1)[:2]) > 0.3


@pytest.mark.usefixtures("inner_function")
def test_texture_without_edges_shows_a_missing_ghost():
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(128)] * 2)) + 1 / 128
    texture = np.fft.ifft2(np.fft.fft2(np.random.default_rng(0).normal(size=(128, 128))) / frequency).real / 100
    spot = reference.gaussian(13, 0.5, 0.5)
    found = changes(texture + 0.5 * np.roll(texture, (4, 3), (0, 1)), kernel=spot)[..., -1]
    found[4:9, 4:9] = 0
    assert np.unravel_index(found.argmax(), found.shape) in [(2, 3), (10, 9)]


@pytest.mark.usefixtures("inner_function")
def test_brightness_and_contrast_do_not_matter(cells):
    assert_allclose(changes(0.5 * cells + 0.2, variance=0.25e-5), changes(cells), atol=0.03 * TRUE.max())


@pytest.mark.parametrize("counted", [EVERYWHERE, ~EVERYWHERE])
@pytest.mark.usefixtures("inner_function")
def test_without_evidence_solve_k_stays_and_all_is_finite(cells, counted):
    found = changes(np.where(counted, 0.5, cells), counted)
    assert np.isfinite(found).all()
    assert_allclose(found[..., :3], 0, atol=1e-6)
