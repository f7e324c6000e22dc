import numpy as np
import pytest

from udke_jax.imagefiles import nodata


@pytest.mark.parametrize(
    ("dtype", "data", "odd", "suspected"),
    [
        ("f4", (14, 86), np.finfo("f4").min, False),  # As good as infinite.
        ("f4", (-3e38, 86), -9999, True),
        ("f8", (-400, 4000), -9999, True),
        ("i2", (-400, 8000), -32768, True),
        ("i4", (0, 9), -(2**31), True),
        ("u4", (0, 9), 2**32 - 1, True),
        ("i2", (-9900, 0), -9999, False),  # A sea floor.
        ("i2", (-32000, 32000), -32768, False),
        ("i2", (0, 900), 32767, False),  # Saturated.
        ("u2", (0, 900), 65535, False),
        ("f4", (0, 1), -50, False),
    ],
)
def test_only_a_customary_value_far_from_the_data_is_suspected(dtype, data, odd, suspected):
    pixels = np.array([[[*data, odd]]], dtype)
    assert nodata.undeclared(pixels) == (float(pixels[0, 0, 2]) if suspected else None)


def test_a_declared_value_is_found_at_the_files_precision():
    pixels = np.float32([[[1, -999.9, np.nan, np.inf, 9.96921e36]]])
    assert nodata.find(pixels, -999.9).tolist() == [[[False, True, True, True, True]]]
    assert nodata.find(np.uint8([[[0, 255]]]), -9999.0) is None
