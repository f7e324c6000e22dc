import io

import numpy as np
import pytest
import tifffile
from carrying import RGB, carried, decoded, first_page, saved, tiff
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps
from skimage import color

from udke_jax.imagefiles.picture import Layout
from udke_jax.imagefiles.sets import Ranges

GREY = RGB[..., 0]


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8"])
@pytest.mark.parametrize("order", "<>")
def test_every_type_is_read_and_written_as_it_is(dtype, order):
    pixels = (GREY // 2).astype(dtype)
    file, notes = carried(tiff(pixels, byteorder=order), "tif", scale=1)
    assert_array_equal(tifffile.imread(file), pixels, strict=True)
    assert notes == ""


@pytest.mark.parametrize(
    "options",
    [
        *({"compression": name} for name in ("zstd", "lzma", "lzw", "packbits", "lerc", "jpeg2000", "png")),
        {"compression": "zlib", "predictor": True, "tile": (16, 16), "bigtiff": True},
    ],
)
def test_every_compression_is_read(options):
    assert_array_equal(decoded(tiff(RGB.astype("u2") * 250, **options)).pixels, RGB.astype("u2") * 250)


def test_a_large_picture_in_one_strip_is_read():
    pixels = np.broadcast_to(np.arange(4000, dtype="u2")[:, None], (3000, 4000, 3))
    content = tiff(pixels, compression="zlib", compressionargs={"level": 1}, rowsperstrip=3000)
    assert_array_equal(decoded(content).pixels[::999], pixels[::999])


@pytest.mark.parametrize("bits", [10, 12, 14])
def test_packed_samples_keep_their_counts_and_their_white(bits, tmp_path):
    counts = np.uint16(GREY / 255 * (2**bits - 1))
    (tmp_path / "a.tif").write_bytes(content := tiff(counts, bitspersample=bits))
    file, notes = carried(content, "tif", scale=1)
    assert_array_equal(tifffile.imread(file), counts)
    assert (first_page(file).bitspersample, notes) == (bits, "")
    assert_allclose(np.asarray(Image.open(carried(content, "png", scale=1)[0])) / 65535, GREY / 255, atol=1e-3)
    assert_allclose(Ranges().read(tmp_path / "a.tif")[..., 0], GREY / 255, atol=1e-3)
    assert_allclose(Image.open(carried(content, "bmp", scale=1)[0]), GREY, atol=1)


@pytest.mark.parametrize(
    ("mode", "options"),
    [("1", {"compression": "group4"}), ("P", {}), ("RGB", {"compression": "jpeg"}), ("YCbCr", {"compression": "jpeg"})],
)
def test_other_colour_models_look_as_in_pillow(mode, options):
    content = saved("TIFF", mode=mode, **options)
    expected = Image.open(io.BytesIO(content)).convert("L" if mode == "1" else "RGB")
    assert_allclose(decoded(content).pixels, np.atleast_3d(expected), atol=2)


def test_cmyk_is_converted_whatever_its_compression():
    inks = np.dstack([RGB, GREY // 4])
    plain, packed = (decoded(tiff(inks, photometric="separated", compression=name)) for name in (None, "zstd"))
    assert_array_equal(plain.pixels, packed.pixels)
    assert packed.notes == plain.notes
    assert np.corrcoef(plain.pixels[..., 1].ravel(), GREY.ravel())[0, 1] < -0.9


@pytest.mark.parametrize(("photometric", "zero"), [("cielab", 0), ("icclab", 128)])
def test_8_bit_lab_is_converted(photometric, zero):
    lab = np.rint(color.rgb2lab(RGB) * (2.55, 1, 1) + (0, zero, zero)).astype(int).astype("u1")
    picture = decoded(tiff(lab, photometric=photometric))
    assert picture.pixels.dtype == np.uint8
    assert "to sRGB" in picture.notes[0]
    assert np.abs(picture.pixels - RGB.astype(int)).mean() < 1


def test_zero_stays_white():
    assert_array_equal(decoded(tiff(GREY, photometric="miniswhite")).pixels[..., 0], 255 - GREY)
    gel = tiff(counts := GREY.astype("u2") * 257, photometric="miniswhite")
    page = first_page(carried(gel, "tif", scale=1)[0])
    assert page.photometric == 0
    assert np.array_equal(page.asarray(), counts)
    assert_array_equal(Image.open(carried(gel, "png", scale=1)[0]), 65535 - counts)


@pytest.mark.parametrize(
    ("photometric", "extras", "layout"),
    [
        ("rgb", [0], Layout(3)),
        ("rgb", [2], Layout(3, 3)),
        ("rgb", [0, 0, 2], Layout(3, 5)),
        ("minisblack", [0], Layout(1)),
        ("minisblack", [0] * 6, Layout(1)),
    ],
)
@pytest.mark.parametrize("planes", [False, True])
def test_only_alpha_is_alpha_and_every_band_is_kept(photometric, extras, layout, planes):
    pixels = np.dstack([np.roll(GREY, band, 1) for band in range(layout.colours + len(extras))])
    stored, config = (np.moveaxis(pixels, -1, 0), "separate") if planes else (pixels, "contig")
    content = tiff(stored, photometric=photometric, extrasamples=extras, planarconfig=config)
    page = first_page(carried(content, "tif", scale=1)[0])
    assert (decoded(content).layout, list(page.extrasamples)) == (layout, extras)
    assert_array_equal(page.asarray(), stored)
    file, notes = carried(content, "png")
    assert ("bands" in notes, "A" in Image.open(file).mode) == (0 in extras, 2 in extras)


def test_premultiplied_colour_is_made_straight():
    pixels = decoded(tiff(np.dstack([RGB // 2, np.full_like(GREY, 128)]), extrasamples=[1])).pixels
    assert_allclose(pixels[..., :3], RGB, atol=2)


@pytest.mark.parametrize("orientation", range(2, 9))
def test_it_is_turned_upright(orientation):
    image = Image.fromarray(RGB)
    image.getexif()[274] = orientation
    pixels = decoded(tiff(extratags=[(274, "H", 1, orientation)])).pixels
    assert_array_equal(pixels, ImageOps.exif_transpose(image))


def with_thumbnail(full, subifds, **options):
    buffer = io.BytesIO()
    with tifffile.TiffWriter(buffer) as writer:
        writer.write(RGB[::4, ::4], subfiletype=1, subifds=subifds, metadata=None)
        writer.write(full, metadata=None, **options)
    return buffer.getvalue()


@pytest.mark.parametrize("subifds", [1, None])
def test_a_thumbnail_is_never_taken_for_the_picture(subifds):
    picture = decoded(with_thumbnail(RGB, subifds))
    assert (picture.pixels.shape, picture.notes) == (RGB.shape, [])
    with pytest.raises(ValueError, match=r"^in: a camera RAW file; develop it first"):
        decoded(with_thumbnail(GREY.astype("u2"), subifds, photometric="cfa"))


def test_a_separate_mask_and_a_palettes_nodata_become_transparency():
    buffer = io.BytesIO()
    with tifffile.TiffWriter(buffer) as writer:
        writer.write(RGB, metadata=None)
        writer.write(GREY > 90, photometric="mask", subfiletype=4, metadata=None)
    assert_array_equal(decoded(buffer.getvalue()).pixels, np.dstack([RGB, 255 * (GREY > 90)]))
    table = np.tile(np.arange(256, dtype="u2") * 257, (3, 1))
    picture = decoded(tiff(GREY, photometric="palette", colormap=table, extratags=[(42113, "s", 0, "12")]))
    assert_array_equal(picture.pixels[..., picture.layout.alpha] == 0, GREY == 12)


def test_what_is_valid_but_of_no_use_is_not_called_damaged():
    with pytest.raises(ValueError, match=r"^in: its samples are no real numbers.*amplitude"):
        decoded(tiff(GREY.astype("c8")))
    unknown = tiff(compression="zstd").replace((50000).to_bytes(4, "little"), (34999).to_bytes(4, "little"))
    with pytest.raises(ValueError, match=r"^in: this kind of TIFF .*34999.* uncompressed"):
        decoded(unknown)


def test_measurements_in_another_format_say_what_became_of_them():
    values = np.where(GREY > 150, np.nan, GREY * 2.0 - 50).astype("f4")
    file, notes = carried(tiff(values), "png", scale=1)
    assert_allclose(np.asarray(Image.open(file)) / 65535, np.where(GREY > 150, 0, GREY / 150), atol=1e-4)
    assert "range -50 to 250" in notes
    assert "nodata" in notes
    assert "float samples" in notes


def test_raw_ycbcr_is_converted():
    content = saved("TIFF", mode="YCbCr")
    assert_allclose(decoded(content).pixels, RGB, atol=3)
    for turn in range(2, 9):
        turned = [decoded(saved("TIFF", mode=mode, tiffinfo={274: turn})).pixels for mode in ("YCbCr", "RGB")]
        assert_allclose(*turned, atol=3, err_msg=str(turn))
