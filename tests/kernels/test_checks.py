import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

from udke_jax import sample_kernels
from udke_jax.kernels import named
from udke_jax.kernels.checks import checked
from udke_jax.kernels.files import read_kernels


def bead(size, sigma=1.3):
    return 3000 * reference.gaussian(size, sigma) / reference.gaussian(size, sigma).max()


@pytest.mark.parametrize("size", [9, 15, 41])
@pytest.mark.parametrize(("offset", "noise"), [(100, 0), (100, 10), (2000, 45), (40, 5), (-30, 3)])
def test_an_offset_is_refused_and_measured(size, offset, noise):
    with pytest.raises(ValueError, match="subtract") as refusal:
        checked(bead(size) + np.random.default_rng(0).normal(offset, noise, (size, size)))
    assert float(str(refusal.value).split("offset of ")[1].split(";")[0]) == pytest.approx(offset, rel=0.35)


def test_a_haze_that_is_meant_passes_in_a_frame_of_zeros():
    hazy = np.pad(bead(15) + 100, 8)
    assert_allclose(checked(hazy), hazy / hazy.sum())


def test_a_small_photo_is_no_kernel(photo):
    for top in range(0, 400, 80):
        with pytest.raises(ValueError, match=r"picture|offset"):
            checked(photo[top : top + 100, 100:200, 1])


@pytest.mark.parametrize("kernel", [bead(7), bead(31, 4), bead(33)[:-1, :-1], bead(15)[7:8], named.parse("disk:3")])
def test_an_origin_in_the_corner_is_refused(kernel):
    framed = np.pad(kernel, 4) if kernel.max() < 1 else kernel
    with pytest.raises(ValueError, match="fftshift"):
        checked(np.fft.ifftshift(framed))


def test_kernels_that_are_meant_pass():
    meant = [
        np.ones((5, 5)),
        np.ones((1, 9)),
        np.eye(9),
        np.eye(41),
        bead(5, 2),
        bead(7, 3),
        np.random.default_rng(0).random((11, 11)),
        np.eye(1, 25).reshape(5, 5),
        bead(7, 2),
        bead(11, 3),
        bead(5, 5),
    ]
    meant += [named.parse("disk:4"), np.roll(bead(21), 5, (0, 1)), named.of_resizer("lanczos", 3)]
    meant += [bead(15) + np.random.default_rng(0).normal(0, 10, (15, 15))]
    meant += list(np.float64(sample_kernels(jax.random.key(0), 200)))
    assert_allclose([checked(kernel).max() for kernel in meant], [kernel.max() / kernel.sum() for kernel in meant])


def test_measured_kernels_pass(shared):
    for folder in (*(shared / "data/kernels").glob("camera_x*"), shared / "data/blur/shake/kernels"):
        assert_allclose([checked(kernel, name).sum() for name, kernel in read_kernels(folder).items()], 1)


def test_a_square_that_was_flattened_is_told_from_a_line():
    with pytest.raises(ValueError, match="7 rows of 7"):
        checked(bead(7).reshape(49, 1))
    assert checked(bead(49, 5)[24:25]).shape == (49, 49)
