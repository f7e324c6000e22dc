"""Most bursts share one size, and its compilations."""

import json

import numpy as np
import pytest
import reference
from made import observed, trail
from numpy.testing import assert_allclose
from PIL import Image
from scipy import ndimage

from udke_jax import deblur, merge, upscale
from udke_jax.estimators import registration
from udke_jax.evaluation.metrics import best_shifted
from udke_jax.photo.burst import Part
from udke_jax.photo.fusion import Burst

SHAKE = trail(15)
KERNELS = [SHAKE, np.rot90(SHAKE), SHAKE[::-1], np.rot90(SHAKE, 3)]
WINDOW = np.s_[30:222, 130:322]


def score(image, truth):
    return reference.psnr(best_shifted(image, truth / 255, 16)[16:-16, 16:-16], truth[16:-16, 16:-16] / 255)


@pytest.fixture(scope="module")
def frames(photo):
    moves = [(0, 0, 1), (9, -14, 0.8), (-6.5, 3, 1), (2, 17, 0.9)]
    scenes = [gain * ndimage.shift(1.0 * photo, (down, across, 0), order=1) for down, across, gain in moves]
    return [observed(scene, 1, kernel, 2)[WINDOW] for scene, kernel in zip(scenes, KERNELS, strict=True)]


@pytest.fixture(scope="module")
def merged(frames):
    return merge(frames)


def test_shifted_frames_of_other_exposures_beat_the_first_alone_and_lie_on_its_grid(merged, frames, photo):
    truth = photo[WINDOW]
    assert score(merged.image, truth) > score(deblur(frames[0]).image, truth) + 1
    assert reference.psnr(merged.image[16:-16, 16:-16], truth[16:-16, 16:-16] / 255) > score(merged.image, truth) - 1
    assert (merged.kernel.shape[0], merged.left_out, merged.outcome) == (4, (), "deblurred")


def test_what_moves_leaves_no_ghost_and_another_scene_is_named(merged, frames, photo):
    crossed = frames[2].copy()
    crossed[80:110, 20:50] = (250, 20, 20)
    with pytest.warns(UserWarning, match="frame 1 does not show the scene of frame 0"):
        found = merge([frames[0], photo[300:492, 280:472], frames[1], crossed, frames[3]])
    assert found.left_out == (1,)
    assert np.abs(found.image - merged.image)[80:125, 10:55].mean() < 0.02


@pytest.mark.long
def test_turned_frames_are_merged(frames, photo):
    turned = [
        observed(ndimage.rotate(1.0 * photo[:252, 100:352], a, reshape=False), 1, k, 2)
        for a, k in zip((2, -1.5), KERNELS[1:3], strict=True)
    ]
    found = merge([frames[0], *(frame[30:222, 30:222] for frame in turned)])
    assert score(found.image, photo[WINDOW]) > score(deblur(frames[0]).image, photo[WINDOW]) + 0.5


@pytest.mark.long
def test_frames_that_are_shifted_by_parts_of_a_pixel_are_enlarged_better_than_one(photo):
    rng = np.random.default_rng(0)
    moved = (np.roll(photo, offset, (0, 1))[WINDOW] / 255 for offset in ((0, 0), (1, 2), (-2, 3), (3, -1)))
    low = [
        reference.degrade_centred(x, reference.gaussian(9, 0.9), 2) + rng.normal(0, 0.008, (96, 96, 3)) for x in moved
    ]
    assert score(merge(low, 2).image, photo[WINDOW]) > score(upscale(low[0]).image, photo[WINDOW]) + 1


def test_the_command_writes_the_functions_picture_with_the_first_frames_metadata(udke, tmp_path, frames, merged):
    for index, frame in enumerate(frames):
        (tmp_path / "burst").mkdir(exist_ok=True)
        Image.fromarray(frame).save(tmp_path / f"burst/{index}.png", dpi=(300 + index, 300 + index))
    out = tmp_path / "out.png"
    status, printed, _ = udke("merge", tmp_path / "burst", "-o", out, "--json", "--save-kernel", "--compare")
    record = json.loads(printed)
    assert (status, len(record["frames"]), record["left_out"]) == (0, 4, [])
    assert np.abs(Image.open(out) - 255 * merged.image).mean() < 0.5
    assert Image.open(out).info["dpi"] == pytest.approx((300, 300), abs=0.1)
    assert len(np.load(tmp_path / "out.png.kernel.npy")) == 4
    status, _, err = udke(
        "merge", tmp_path / "burst/0.png", tmp_path / "burst/1.png", "-o", tmp_path / "burst/1.png", "--overwrite"
    )
    assert status == 1
    assert_allclose(Image.open(tmp_path / "burst/1.png"), frames[1]), err


@pytest.mark.parametrize(
    ("shapes", "scale", "message"),
    [
        ([(64, 64)], 1, "2 to 32 frames, and not 1; for one picture"),
        ([(64, 64)] * 33, 1, "and not 33"),
        ([(64, 64), (64, 65)], 1, "frame 1 is 65x64 in grey, but frame 0 is 64x64"),
        ([(64, 64), (64, 64, 3)], 1, "in colour"),
        ([(20, 64)] * 2, 1, "48 pixels"),
        ([(64, 64)] * 2, 1.5, "1, 2, 3 or 4"),
    ],
)
def test_what_cannot_be_merged_is_refused_with_the_cause(shapes, scale, message):
    with pytest.raises(ValueError, match=message):
        merge([np.zeros(shape, np.uint8) for shape in shapes], scale)


def test_flat_frames_stay_flat():
    assert_allclose(merge([np.full((64, 64), 90, np.uint8)] * 2).image, 90 / 255, atol=0.004)


def test_registration_finds_scipys_affine_map(photo):
    grey = photo[:300, 100:400].mean(-1) / 255
    true = np.array([[0.9995, -0.03, 21.3], [0.03, 0.9995, -17.6], [0, 0, 1]])
    frame = 0.7 * ndimage.affine_transform(grey, np.linalg.inv(true), mode="nearest")
    found = registration.refine(grey, frame, registration.find_shift(grey, frame, 4), 4, affine=True)
    assert np.abs((found.affine - true) @ [[0, 0, 299], [0, 299, 299], [1, 1, 1]]).max() < 0.1
    assert found.likeness > 0.98


def test_the_equivalent_frame_has_the_normal_equations_of_all_frames():
    rng = np.random.default_rng(0)
    kernels = np.stack([reference.gaussian(15, 0.6, 1.0), reference.gaussian(15, 0.9, 0.6)])
    model, x = Burst(kernels, np.array([1.0, 2.0]), 1, 1.0), rng.random((32, 32, 1))
    parts = [Part(reference.degrade(x, k, 1) + rng.normal(0, 0.01, x.shape), x > -1) for k in kernels]
    residuals = np.float32(model.residuals(parts, 0 * x + 0.5))
    fused = model.equivalent(residuals, np.ones_like(residuals), 0 * x + 0.5)
    expected = sum(reference.degrade(p.values, k, 1) / s**2 for p, k, s in zip(parts, kernels, (1, 2), strict=True))
    assert_allclose(model.precision * reference.degrade(fused, model.kernel(), 1), expected, atol=0.01)
