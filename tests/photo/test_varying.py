"""A grid of kernels: given, saved, calibrated, and found under roll."""

import numpy as np
import pytest
import reference
import scipy.io
from numpy.testing import assert_allclose
from PIL import Image
from scipy import ndimage

from udke_jax import deblur, upscale
from udke_jax.kernels import ops
from udke_jax.kernels.files import read_kernel
from udke_jax.model.deblur import roll

GRID = np.array([[reference.gaussian(13, 0.7 + 0.8 * i, 0.7 + 0.6 * j) for j in range(3)] for i in range(2)])
INNER = np.s_[12:-12, 12:-12]


@pytest.fixture(scope="module")
def truth(photo):
    return photo[40:200, 120:312] / 255


def taken(truth, scale):
    low = reference.degrade_varying(truth, GRID, scale, "reflect")
    return np.uint8(np.clip(255 * low + np.random.default_rng(0).normal(0.5, 1, low.shape), 0, 255))


@pytest.mark.parametrize("scale", [1, 2])
def test_a_grid_beats_its_mean_kernel(truth, scale):
    run = deblur if scale == 1 else lambda image, kernel: upscale(image, kernel=kernel, align="corner")
    with_grid, with_mean = (run(taken(truth, scale), kernel) for kernel in (GRID, GRID.mean((0, 1))))
    assert_allclose(with_grid.kernel, GRID, atol=1e-6)
    assert (
        reference.psnr(with_grid.image[INNER], truth[INNER]) > reference.psnr(with_mean.image[INNER], truth[INNER]) + 1
    )


def test_a_region_takes_the_kernels_of_its_place(truth):
    part = deblur(taken(truth, 1), GRID, region=(136, 104, 40, 40)).image
    assert reference.psnr(part, deblur(taken(truth, 1), GRID).image[104:144, 136:176]) > 40


def test_a_grid_is_read_in_numpys_and_matlabs_order(tmp_path):
    np.save(tmp_path / "grid.npy", GRID)
    scipy.io.savemat(tmp_path / "grid.mat", {"psf": GRID.transpose(2, 3, 0, 1)})
    np.save(tmp_path / "row.npy", GRID[:1])
    for name, expected in (("grid.npy", GRID), ("grid.mat", GRID), ("row.npy", GRID[:1])):
        assert_allclose(read_kernel(tmp_path / name), expected)
    np.save(tmp_path / "stack.npy", GRID[0])
    with pytest.raises(ValueError, match="3 kernels, but exactly one is needed, or a grid"):
        read_kernel(tmp_path / "stack.npy")


def test_a_lens_is_calibrated_from_a_pair_and_its_grid_is_saved_again(udke, tmp_path, truth):
    chart = ndimage.zoom(np.random.default_rng(0).uniform(0.1, 0.9, (80, 96)), 2, order=0)[..., None].repeat(3, -1)
    shading = np.linspace(0.7, 1, 192)[:, None]
    for side, picture in (("sharp", np.uint8(255 * chart)), ("blurred", np.uint8(shading * taken(chart, 1)))):
        (tmp_path / "pairs" / side).mkdir(parents=True)
        Image.fromarray(picture).save(tmp_path / "pairs" / side / "chart.png")
    lens = tmp_path / "lens.npz"
    status, _, err = udke("kernels", tmp_path / "pairs", "-o", lens, "--scale", 1, "--grid", "2x3", "--kernel-size", 13)
    assert status == 0, err
    assert np.abs(read_kernel(lens) - GRID).sum((2, 3)).max() < 0.25
    Image.fromarray(taken(truth, 1)).save(tmp_path / "in.png")
    assert udke("deblur", tmp_path / "in.png", "-o", tmp_path / "out.png", "--kernel", lens, "--save-kernel")[0] == 0
    assert np.load(tmp_path / "out.png.kernel.npy").shape[:2] == (2, 3)
    assert reference.psnr(np.asarray(Image.open(tmp_path / "out.png"))[INNER] / 255, truth[INNER]) > 31


def seen_from(place, turn):
    """The trail of a camera that drifts along an arc while it turns."""
    time = np.linspace(-1, 1, 200)
    path = np.stack([5 * time, 4 * time**2 - 4 / 3]) + np.outer([-place[1], place[0]], turn * time)
    counts = np.histogram2d(*path, bins=125, range=[(-12.5, 12.5)] * 2)[0]
    return ops.normalise(ndimage.gaussian_filter(counts, 3).reshape(25, 5, 25, 5).sum((1, 3)))


def test_nine_kernels_give_the_cameras_path_and_so_the_kernel_of_a_corner():
    places, corner = roll.cell_centres((400, 400), (3, 3)), np.array([[180, -180]])
    path, explained = roll.fit(np.stack([seen_from(place, 0.012) for place in places]), places, np.ones(9))
    assert explained > 0.05
    expected = seen_from(corner[0], 0.012)
    assert np.corrcoef(ops.resized(path.kernels(corner)[0], 25).ravel(), expected.ravel())[0, 1] > 0.95
    assert np.corrcoef(seen_from((0, 0), 0).ravel(), expected.ravel())[0, 1] < 0.8
