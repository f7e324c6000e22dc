import numpy as np
import pytest
import tifffile
from carrying import RGB, carried, first_page, tiff
from PIL import Image

GREY = RGB[..., 0].astype("u2")


def test_imagej_keeps_its_unit_calibration_and_origin():
    fields = {"unit": "um", "cf": 0, "c0": -5.0, "c1": 0.25, "vunit": "K", "xorigin": 10, "axes": "ZYX"}
    source = tiff(np.stack([GREY] * 3), imagej=True, resolution=(10, 5), metadata=fields)
    file, notes = carried(source, "tif", region=(4, 0, 20, 20))
    with tifffile.TiffFile(file) as result:
        stated = result.imagej_metadata
        assert (result.pages.first.resolution, result.asarray().shape) == ((20, 10), (40, 40))
    assert [stated.get(key) for key in ("unit", "c1", "vunit", "xorigin", "slices")] == ["um", 0.25, "K", 12, None]
    assert notes == "only the first of 3 frames is used"
    file, notes = carried(source, "png")
    assert Image.open(file).info["dpi"] == pytest.approx((25400 * 20, 25400 * 10))
    assert "calibration" in notes


def test_an_ome_pixel_size_becomes_the_resolution():
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 250, "PhysicalSizeYUnit": "nm"}
    file, notes = carried(tiff(GREY, ome=True, metadata=sizes), "tif")
    page = first_page(file)
    assert (page.resolution, page.resolutionunit, page.description) == (pytest.approx((4e4, 8e4)), 3, "")
    assert "OME metadata is left out" in notes


def test_an_instruments_own_record_is_named_and_not_passed_off_as_true():
    source = tiff(description="Aperio Image Library v12\n32x24|MPP = 0.25", metadata=None)
    file, notes = carried(source, "tif")
    assert first_page(file).description == ""
    assert "pixel size" in notes
