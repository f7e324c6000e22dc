import pytest
from carrying import RGB, carried, first_page, saved, tiff
from PIL import Image

KINDS = {"png": "PNG", "jpg": "JPEG", "tif": "TIFF", "bmp": "BMP"}


def exif_with(**fields):
    exif = Image.Exif()
    exif.update({int(tag[1:]): value for tag, value in fields.items()})
    return exif


@pytest.mark.parametrize("target", KINDS)
@pytest.mark.parametrize("source", KINDS.values())
def test_the_print_size_stays_on_each_axis(source, target):
    file, notes = carried(saved(source, dpi=(300, 150)), target, scale=2.5)
    assert (Image.open(file).info["dpi"], notes) == (pytest.approx((750, 375), abs=0.1), "")


def test_webp_keeps_it_in_exif_and_gives_it_back():
    file, _ = carried(saved("PNG", dpi=(254, 127)), "webp")
    assert [float(Image.open(file).getexif()[tag]) for tag in (282, 283)] == pytest.approx([508, 254])
    assert Image.open(carried(file.getvalue(), "png")[0]).info["dpi"] == pytest.approx((1016, 508))


@pytest.mark.parametrize(
    "source", [saved("PNG"), saved("JPEG"), saved("WEBP"), saved("BMP", dpi=(0, 0)), tiff(software=False)], ids=range(5)
)
def test_none_is_invented(source):
    png, jpg, tif, bmp, webp = (carried(source, target)[0] for target in (*KINDS, "webp"))
    assert b"pHYs" not in png.getvalue()
    assert Image.open(jpg).info["jfif_unit"] == 0
    assert "exif" not in Image.open(jpg).info
    assert (first_page(tif).resolutionunit, first_page(tif).resolution) == (1, (1, 1))
    assert (Image.open(bmp).info.get("dpi", (0, 0)), dict(Image.open(webp).getexif())) == ((0, 0), {})


def test_the_axes_turn_with_the_picture():
    file, _ = carried(saved("JPEG", dpi=(300, 100), exif=exif_with(_274=6)), "png")
    assert Image.open(file).info["dpi"] == pytest.approx((200, 600), abs=0.1)


@pytest.mark.parametrize(("jfif", "in_exif"), [((0, 0), 300), ((72, 72), 300), ((300, 300), 72)])
def test_a_jpeg_with_two_resolutions_gets_the_one_that_is_no_default_in_both(jfif, in_exif):
    source = saved("JPEG", dpi=jfif, exif=exif_with(_282=in_exif, _283=in_exif, _296=2, _271="Maker"))
    image = Image.open(carried(source, "jpg")[0])
    assert (image.info["jfif_density"], image.getexif()[282]) == ((600, 600), 600)


def test_the_shape_of_pixels_without_a_size_stays():
    source = tiff(resolution=(2, 1), resolutionunit=1)
    assert Image.open(carried(source, "png")[0]).info["aspect"] == (2, 1)
    assert Image.open(carried(source, "jpg")[0]).info["jfif_density"] == (2, 1)
    assert "cannot hold this resolution" in carried(source, "bmp")[1]


def test_one_too_fine_for_the_format_is_named():
    source = tiff(RGB[..., 0], imagej=True, resolution=(10, 10), metadata={"unit": "nm"})
    file, notes = carried(source, "png")
    assert "dpi" not in Image.open(file).info
    assert "cannot hold this resolution" in notes
