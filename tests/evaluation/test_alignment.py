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


@pytest.mark.parametrize(("first", "grid"), [((0, 0), "corner"), ((-0.5, -0.5), "fkp"), ((2.5, 0.5), None)])
def test_pairs_off_the_grid_get_a_warning_with_the_shift_and_the_remedy(build, bicubic, first, grid):
    folder = build({"hr/{w}.png": 1, "lr/{w}.png": 2})
    for path in (folder / "hr").iterdir():
        low = sampled(np.asarray(Image.open(path), float), 2, first)
        Image.fromarray(low.round().clip(0, 255).astype(np.uint8)).save(folder / "lr" / path.name)
    wrong, said = bicubic("--data", folder)
    down, right = wrong["sets"]["set"]["measured_shift"]
    assert (down, right) == pytest.approx(np.subtract(first, 0.5), abs=0.1)
    assert f"{down:+.2f} HR pixels down and {right:+.2f} right of the center grid" in said
    assert (f"pass --align {grid}" if grid else "no grid fits") in said
    if grid:
        fitting, said = bicubic("--data", folder, "--align", grid)
        assert "warning" not in said
        assert fitting["summary"][0]["psnr_y"] > wrong["summary"][0]["psnr_y"] + 0.3


@pytest.mark.parametrize("name", ["div2krk_x2", "div2krk_x4", "realsr_x4"])
def test_published_pairs_lie_on_the_centre_grid(bicubic, shared, name):
    results, said = bicubic("--data", shared / "data/photos/test" / name, "--scale", name[-1], "--every", 4)
    assert results["sets"][name]["measured_shift"] == pytest.approx([0, 0], abs=0.2)
    assert "warning" not in said
