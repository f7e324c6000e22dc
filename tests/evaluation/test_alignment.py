import re

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from udke_jax.evaluation.datasets.checks import pair_shift


def sampled(truth, scale, first):
    """LR pixel i at `scale * i + first`."""
    blurred = ndimage.gaussian_filter(truth, (0.6 * scale, 0.4 * scale, 0))
    return ndimage.shift(blurred, (-first[0], -first[1], 0), mode="nearest")[::scale, ::scale]


@pytest.mark.parametrize(("scale", "shift"), [(2, (0, 0)), (2, (-0.5, -0.5)), (3, (0.4, -1)), (4, (-3, 1.5))])
def test_a_known_shift_is_measured_despite_blur_noise_and_exposure(photo, scale, shift):
    truth, offset = photo[40:232, 120:336] / 255, (scale - 1) / 2
    low = 0.8 * sampled(truth, scale, np.add(shift, offset)) + 0.1
    low += np.random.default_rng(0).normal(0, 0.01, low.shape)
    assert pair_shift(truth, low, scale, offset) == pytest.approx(shift, abs=0.1)


def test_flat_and_unrelated_pictures_give_no_shift(photo):
    assert pair_shift(np.ones((64, 64, 3)), np.ones((32, 32, 3)), 2, 0.5) is None
    assert pair_shift(photo[:192, :192] / 255, photo[300:396, 300:396] / 255, 2, 0.5) is None


def resample(folder, name, scale, first):
    low = sampled(np.asarray(Image.open(folder / "hr" / name), float), scale, first)
    Image.fromarray(low.round().clip(0, 255).astype(np.uint8)).save(folder / "lr" / name)


@pytest.mark.parametrize(
    ("scale", "first", "remedy"),
    [
        (2, (0, 0), ("--align", "corner")),
        (2, (-0.5, -0.5), ("--align", "fkp")),
        (4, (0, 0), ("--align", "corner")),
        (2, (2.5, 0.5), ("--protocol", "levin")),
        (1, (0, 3), ("--protocol", "levin")),
    ],
)
def test_pairs_off_the_grid_are_refused_with_the_shift_and_a_remedy_that_works(build, bicubic, scale, first, remedy):
    folder = build({"hr/{w}.png": 1, "lr/{w}.png": scale})
    for path in (folder / "hr").iterdir():
        resample(folder, path.name, scale, first)
    results, said = bicubic("--data", folder, "--scale", scale, status=1)
    assert results is None
    shift = re.search(r"lie (\S+) HR pixels down and (\S+) right of the center grid", said).groups()
    assert np.array(shift, float) == pytest.approx(np.subtract(first, (scale - 1) / 2), abs=0.1 if scale > 1 else 0.6)
    assert f"pass {' '.join(remedy)}" in said
    assert bicubic("--data", folder, "--scale", scale, *remedy)[0]["summary"][0]["psnr_y"] > 22


def test_one_pair_off_the_grid_fails_by_name(build, bicubic):
    folder = build({"hr/{w}.png": 1, "lr/{w}.png": 2})
    resample(folder, "box2.png", 2, (0.5, 2.5))
    (failure,) = bicubic("--data", folder, status=1)[0]["failures"]
    assert failure["image"] == "box2"
    assert "right of the center grid" in failure["error"]


@pytest.mark.parametrize("flags", [("--scale", 2), ("--protocol", "levin")])
def test_misnumbered_pairs_fail_by_name_and_give_no_mean(build, bicubic, flags):
    folder = build({"hr/{n}.png": 1, "lr/{n}.png": 2 if "--scale" in flags else 1})
    (folder / "lr/1.png").rename(folder / "spare")
    (folder / "lr/2.png").rename(folder / "lr/1.png")
    (folder / "spare").rename(folder / "lr/2.png")
    results, said = bicubic("--data", folder, *flags, status=1)
    assert [row["image"] for row in results["failures"]] == ["1", "2"]
    assert "1: its LR picture shows the truth of 2" in said
    assert "psnr_y" not in results["summary"][0]
    (alone,) = bicubic("--data", folder, *flags, "--every", 3, status=1)[0]["failures"]
    assert "do not show the same scene" in alone["error"]


@pytest.mark.parametrize("turn", Image.Transpose)
def test_a_turned_or_mirrored_picture_fails_by_name(build, bicubic, turn):
    folder = build({"hr/{w}.png": 1, "lr/{w}.png": 2})
    Image.open(folder / "lr/baby.png").transpose(turn).save(folder / "lr/baby.png")
    (failure,) = bicubic("--data", folder, status=1)[0]["failures"]
    assert (failure["image"], "turned" in failure["error"]) == ("baby", True)


@pytest.mark.parametrize(("contrast", "noise"), [(0, 0), (0, 10), (0.05, 25), (1, 50)])
def test_flat_and_noisy_pairs_are_scored(build, bicubic, contrast, noise):
    folder, rng = build({"hr/{w}.png": 1, "lr/{w}.png": 2}), np.random.default_rng(0)
    for path in folder.glob("*/*.png"):
        pixels = 128 + contrast * (np.asarray(Image.open(path)) - 128.0)
        pixels += rng.normal(0, noise * (path.parent.name == "lr"), pixels.shape)
        Image.fromarray(pixels.round().clip(0, 255).astype(np.uint8)).save(path)
    assert bicubic("--data", folder)[0]["summary"][0]["images"] == 3


@pytest.mark.parametrize("name", ["div2krk_x2", "div2krk_x4", "realsr_x4"])
def test_published_pairs_lie_on_the_centre_grid(bicubic, shared, name):
    results, _ = bicubic("--data", shared / "data/photos/test" / name, "--scale", name[-1], "--every", 4)
    assert results["sets"][name]["measured_shift"] == pytest.approx([0, 0], abs=0.2)
