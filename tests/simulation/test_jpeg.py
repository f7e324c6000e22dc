import io

import numpy as np
import pytest
import reference
from PIL import Image

from udke_jax.simulation import jpeg


@pytest.mark.usefixtures("inner_function")
def test_simulated_jpeg_is_close_to_libjpeg(photo):
    crop, buffer = photo[:96, 150:250], io.BytesIO()
    Image.fromarray(crop).save(buffer, "JPEG", quality=70)
    real = np.asarray(Image.open(buffer)) / 255
    assert reference.psnr(jpeg.compress(crop / 255, 0.6, True), real) > reference.psnr(crop / 255, real) + 8
