import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from PIL import Image
from scipy import ndimage

from udke_jax.kernels import named


@pytest.mark.parametrize("scale", [2, 3, 4])
@pytest.mark.parametrize("name", named.RESIZERS)
def test_a_resizers_kernel_shrinks_as_pillow_does(photo, name, scale):
    x = ndimage.gaussian_filter(np.float32(photo[:240, 120:360, 1] / 255), 0.7)
    expected = np.asarray(Image.fromarray(x).resize((240 // scale,) * 2, Image.Resampling[name.upper()]))
    found = reference.degrade_centred(x[..., None], named.of_resizer(name, scale), scale)[..., 0]
    assert reference.psnr(found[8:-8, 8:-8], expected[8:-8, 8:-8]) > 60


def test_a_gaussian_and_a_disk_have_their_widths():
    assert_allclose(named.parse("Gaussian: 1.5"), reference.gaussian(13, 1.5))
    disk = named.parse("disk:4.5")
    assert disk.max() == pytest.approx(1 / (np.pi * 4.5**2), rel=0.01)
    assert disk.sum() == pytest.approx(1)
