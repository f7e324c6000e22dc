import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from PIL import Image

from udke_jax import recipes
from udke_jax.kernels.sample import Draws
from udke_jax.simulation import camera as cameras
from udke_jax.simulation import photos


def examples(crop, count, families=None, **changes):
    camera = recipes.compact(2).camera
    camera.update(oversharpened_share=0.0, soft_scene_share=0.0, highlight_share=0.0, grain_share=0.0)
    camera.measured_share = 0.0
    camera.families.update(gaussian=0.2, mixture=0.44, defocus=0.12, shake=0.16, resize=0.2)
    camera.update(wrap=True, noise_levels=(0.0,), any_noise_share=0.0, jpeg_share=0.0, grey_share=0.0, **changes)
    camera.families.update(families or {})
    run = jax.jit(jax.vmap(lambda key: photos.photo(key, crop / 255, np.zeros((0, 11, 11), np.float32), camera, 2)))
    return jax.device_get(run(jax.random.split(jax.random.key(0), count)))


@pytest.mark.usefixtures("inner_function")
def test_every_example_is_its_truth_under_its_stated_blur_on_the_centre_grid(photo):
    found = examples(photo[40:136, 170:266], 24)
    fits = [
        [reference.psnr(make(x, blur, 2), y) for make in (reference.degrade_centred, reference.degrade)]
        for x, y, blur in zip(found.x, found.y, found.blur, strict=True)
    ]
    centre, corner = np.transpose(fits)
    # A camera adds grain and flaws, which are not part of the blur.
    assert centre.min() > 30
    assert np.median(centre) > 46
    assert (centre > corner).all()
    assert found.kernel.min() == 0 > found.blur.min()
    assert_allclose([found.kernel.sum((1, 2)), found.blur.sum((1, 2))], 1, atol=1e-5)


@pytest.mark.usefixtures("inner_function")
def test_a_phones_stronger_flaws_leave_the_stated_blur_unbiased(photo):
    found = examples(photo[40:136, 170:266], 24, measured_share=1.0, finish_share=1.0)
    made = np.stack([reference.degrade_centred(x, blur, 2) for x, blur in zip(found.x, found.blur, strict=True)])
    stated, taken = np.diff(made, axis=2), np.diff(found.y, axis=2)
    gains = (stated * taken).sum((1, 2, 3)) / (stated**2).sum((1, 2, 3))
    assert_allclose(gains, 1, atol=0.1)


@pytest.mark.usefixtures("inner_function")
def test_resized_examples_include_pillows(photo):
    only = dict.fromkeys(recipes.compact(2).camera.families, 0.0) | {"resize": 1.0}
    found = examples(photo[40:104, 170:234], 16, only, quantise=False)
    for method in (Image.Resampling.BICUBIC, Image.Resampling.BOX):
        expected = np.stack([Image.fromarray(x[..., 1]).resize((32, 32), method) for x in found.x])
        assert np.abs(expected - found.y[..., 1])[:, 3:-3, 3:-3].max((1, 2)).min() < 0.5 / 255


def test_a_cameras_kernel_passes_low_frequencies_whole_and_then_falls_steeply():
    def kernel(key):
        tuning = cameras.sample_tuning(Draws(key, 8))
        lens = jax.nn.softmax(-np.square(np.indices((15, 15)) - 7).sum(0) / (2 * (2 * tuning.lens) ** 2), (0, 1))
        return cameras.developed_kernel(tuning, lens, 2)

    kernels = jax.jit(jax.vmap(kernel))(jax.random.split(jax.random.key(0), 32))
    low, high = np.median(kernels.sum(1) @ np.cos(np.pi * np.outer(np.arange(15) - 7, [0.15, 0.5])), 0)
    assert 1 < low < 1.25
    assert high < 0.2


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_the_stated_share_of_cameras_resolves_less_and_still_boosts(share):
    def gains(key):
        draw = Draws(key, 16)
        usual = cameras.sample_tuning(draw)
        both = usual, cameras.oversharpened(draw, usual, share)
        return [t.gain(np.array([0.1, 0.33])) * cameras.gaussian(np.array([0.1, 0.33]), t.lens) for t in both]

    usual, found = np.array(jax.vmap(gains)(jax.random.split(jax.random.key(0), 400)))
    changed = (usual != found).any(1)
    assert changed.mean() == pytest.approx(share, abs=0.07 * (0 < share < 1))
    assert found[changed, 1].sum() <= 0.5 * usual[changed, 1].sum()
    assert found[:, 0].mean() > 1.1


@pytest.mark.usefixtures("inner_function")
def test_some_patterns_are_sprites_whose_truth_repeats_the_lr_pixels(photo):
    found = examples(photo[40:136, 170:266], 24, pattern_share=1.0, soft_colour_share=0.0)
    errors = np.abs(found.y.repeat(2, 1).repeat(2, 2) - found.x).max((1, 2, 3))
    assert 0 < (errors < 0.5 / 255).sum() < 8
