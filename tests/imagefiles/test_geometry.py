import numpy as np
import pytest
from carrying import carried, first_page, tiff
from numpy.testing import assert_allclose

SCALED = {33550: (10.0, 20.0, 0.0), 33922: (2.0, 3.0, 0.0, 5e5, 4e6, 0.0)}
TURNED = {34264: (8.0, 6, 0, 5e5, 6, -8, 0, 4e6, 0, 0, 0, 0, 0, 0, 0, 1)}
CONTROLLED = {33922: (0.0, 0, 0, 5e5, 4e6, 0, 30, 0, 0, 5.003e5, 4e6, 0, 0, 20, 0, 5e5, 3.9998e6, 0)}


def georeferenced(tags, raster=1, more=()):
    keys = (1, 1, 0, 3, 1025, 0, 1, raster, 1026, 34737, 4, 0, 3072, 0, 1, 32632)
    extra = [(code, "d", len(value), value) for code, value in tags.items()]
    return tiff(extratags=[*extra, (34735, "H", len(keys), keys), (34737, "s", 0, "UTM|"), *more])


def place(page, column, row):
    """Of the middle of a pixel, by the GeoTIFF standard."""
    tags = page.tags
    at = np.array([column, row]) + 0.5 * (page.geotiff_tags["GTRasterTypeGeoKey"] == 1)
    if 34264 in tags:
        return (np.reshape(tags[34264].value, (4, 4)) @ [*at, 0, 1])[:2]
    points = np.reshape(tags[33922].value, (-1, 6))
    if 33550 in tags:
        return points[0, 3:5] + (at - points[0, :2]) * tags[33550].value[:2] * (1, -1)
    return [*at, 1] @ np.linalg.solve(np.c_[points[:, :2], np.ones(3)], points[:, 3:5])


@pytest.mark.parametrize("raster", [1, 2])
@pytest.mark.parametrize("tags", [SCALED, TURNED, CONTROLLED])
@pytest.mark.parametrize(
    ("framing", "same_pixel"),
    [
        ({"scale": 3}, (22, 16)),
        ({"scale": 2, "align": "corner"}, (14, 10)),
        ({"scale": 5, "region": (6, 2, 9, 9)}, (7, 17)),
    ],
)
def test_every_pixel_stays_in_its_place(tags, raster, framing, same_pixel):
    source = georeferenced(tags, raster)
    before, after = (first_page(carried(source, "tif", **choice)[0]) for choice in ({"scale": 1}, framing))
    assert all(before.tags[code].value == pytest.approx(value) for code, value in tags.items())
    assert_allclose(place(after, *same_pixel), place(before, 7, 5), rtol=0, atol=1e-5)
    assert (after.geotiff_tags["ProjectedCSTypeGeoKey"], after.geotiff_tags["GTCitationGeoKey"]) == (32632, "UTM")


def test_a_satellites_camera_model_follows():
    model = (0.0, 0, 12, 16, 0, 0, 0, 11, 15, *[1] * 83)
    moved = first_page(carried(georeferenced({50844: model}), "tif", scale=3, region=(1, 0, 30, 20))[0]).tags[50844]
    assert moved.value == pytest.approx((0, 0, 37, 46, 0, 0, 0, 33, 45, *[1] * 83))


def test_bands_keep_their_scales_and_nodata_but_not_their_statistics():
    items = '<Item name="SCALE" sample="0" role="scale">0.01</Item><Item name="STATISTICS_MAXIMUM" sample="0">9</Item>'
    source = georeferenced(
        SCALED, more=[(42112, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>"), (42113, "s", 0, "0")]
    )
    tags = first_page(carried(source, "tif")[0]).tags
    assert "0.01" in tags[42112].value
    assert "STATISTICS" not in tags[42112].value
    assert tags[42113].value == "0"


@pytest.mark.parametrize(("target", "keep"), [("png", "safe"), ("jpg", "all"), ("tif", "none")])
def test_its_loss_is_named(target, keep):
    assert "georeferencing" in carried(georeferenced(SCALED), target, keep)[1]


@pytest.mark.parametrize(("tags", "more"), [({34264: (1.0, 2, 3)}, []), (SCALED, [(274, "H", 1, 6)])])
def test_a_map_that_would_lose_its_place_is_refused(tags, more):
    with pytest.raises(ValueError, match=r"georeferencing.*--metadata none"):
        carried(georeferenced(tags, more=more), "tif")
    assert 34735 not in first_page(carried(georeferenced(tags, more=more), "tif", "none")[0]).tags
