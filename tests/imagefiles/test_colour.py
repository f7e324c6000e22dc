import io
import struct
from datetime import date

import imagecodecs
import numpy as np
import pillow_heif
import pylibjxl
import pytest
from carrying import RGB, carried, saved
from numpy.testing import assert_allclose
from PIL import Image, ImageCms, PngImagePlugin
from PIL.ExifTags import IFD
from PIL.ExifTags import Base as Tag

pillow_heif.register_heif_opener()
COLOUR = np.array([150, 110, 80])
FLAT = np.full((16, 16, 3), COLOUR, np.uint8)
# From linear light in each space to linear sRGB, as the standards' own matrices give it.
ADOBE = np.array([[1.3984, -0.3984, 0], [0, 1, 0], [0, -0.0429, 1.0429]])
P3 = np.array([[1.2249, -0.2249, 0], [-0.0421, 1.0421, 0], [-0.0196, -0.0786, 1.0983]])
P3_POINTS = struct.pack(">8I", 31270, 32900, 68000, 32000, 26500, 69000, 15000, 6000)
LINEAR = ((COLOUR / 255 + 0.055) / 1.055) ** 2.4


def png(pixels=FLAT, **chunks):
    info = PngImagePlugin.PngInfo()
    for name, content in chunks.items():
        info.add(name.encode(), content)
    return saved("PNG", pixels, pnginfo=info)


def dcf():
    exif = Image.Exif()
    exif[IFD.Exif] = {Tag.ColorSpace: 0xFFFF, IFD.Interop: {1: "R03"}}
    return saved("JPEG", FLAT, exif=exif, quality=100)


def gif_in_adobe_rgb():
    profile = imagecodecs.cms_profile("adobergb")
    blocks = [profile[start : start + 255] for start in range(0, len(profile), 255)]
    extension = b"!\xff\x0bICCRGBG1012" + b"".join(bytes([len(block)]) + block for block in blocks) + b"\0"
    content = saved("GIF", FLAT)
    after_palette = 13 + 3 * 2 ** (content[10] % 8 + 1)
    return content[:after_palette] + extension + content[after_palette:]


def calibrated_bmp(space=bytes(4)):
    ends = np.array([0.68, 0.32, 0, 0.265, 0.69, 0.045, 0.15, 0.06, 0.79]) * 2**30
    header = struct.pack("<IiiHHI", 108, 16, 16, 1, 24, 0).ljust(56, b"\0") + space
    header += ends.astype("<u4").tobytes() + struct.pack("<I", round(1.8 * 2**16)) * 3
    return b"BM" + struct.pack("<III", 0, 0, 122) + header + FLAT[..., ::-1].tobytes()


def jpeg_with_a_faulty_segment():
    content = saved("JPEG", FLAT, icc_profile=imagecodecs.cms_profile("adobergb"), quality=100)
    return content[:2] + b"\xff\xed\x00\x16Photoshop 3.0\x008BIM\4\4" + content[2:]


def as_srgb(file):
    image = Image.open(file)
    if "icc_profile" not in image.info:
        return np.asarray(image.convert("RGB"))[4, 4]
    profile = io.BytesIO(image.info["icc_profile"])
    return np.asarray(ImageCms.profileToProfile(image, profile, ImageCms.createProfile("sRGB"), outputMode="RGB"))[4, 4]


@pytest.mark.parametrize("target", ["jpg", "tif", "webp", "bmp"])
@pytest.mark.parametrize(
    ("source", "light"),
    [
        (dcf, ADOBE @ (COLOUR / 255) ** 2.2),
        (gif_in_adobe_rgb, ADOBE @ (COLOUR / 255) ** 2.2),
        (calibrated_bmp, P3 @ (COLOUR / 255) ** 1.8),
        (jpeg_with_a_faulty_segment, ADOBE @ (COLOUR / 255) ** 2.2),
        (lambda: png(gAMA=struct.pack(">I", 100_000)), COLOUR / 255),
        (lambda: png(gAMA=struct.pack(">I", 55_556), cHRM=P3_POINTS), P3 @ (COLOUR / 255) ** 1.8),
        (lambda: png(cICP=bytes((12, 13, 0, 1)), gAMA=struct.pack(">I", 100_000)), P3 @ LINEAR),
        (lambda: imagecodecs.avif_encode(FLAT, 100, primaries=12, transfer=13, speed=10), P3 @ LINEAR),
        (lambda: saved("HEIF", FLAT, quality=-1, color_primaries=12, transfer_characteristics=13), P3 @ LINEAR),
    ],
)
def test_every_label_becomes_a_profile_or_a_conversion_that_shows_the_same_colour(source, light, target):
    assert_allclose(as_srgb(carried(source(), target, "none")[0]), 255 * (1.055 * light ** (1 / 2.4) - 0.055), atol=2.5)


def test_jpeg_xls_own_label_becomes_a_profile():
    linear = imagecodecs.jpegxl_encode(np.float32(FLAT / 255))  # The encoder labels floats as linear light.
    assert_allclose(as_srgb(carried(linear, "jpg")[0]), 255 * (1.055 * (COLOUR / 255) ** (1 / 2.4) - 0.055), atol=2.5)


def test_a_lossy_jpeg_xl_comes_back_in_its_own_profile():
    # A curve that JPEG XL has no number for, so that the profile is stored whole.
    curve = np.uint16(65535 * np.linspace(0, 1, 64) ** np.linspace(1.5, 2.5, 64))
    points = {"whitepoint": (0.3127, 0.329, 1), "primaries": (0.68, 0.32, 1, 0.21, 0.71, 1, 0.15, 0.06, 1)}
    profile = imagecodecs.cms_profile("rgb", **points, transferfunction=curve)
    pixels = np.full((32, 32, 3), (20, 220, 30), np.uint8)  # Far outside sRGB.
    image = Image.open(carried(pylibjxl.encode(pixels, distance=0.5, icc=profile), "png", scale=1)[0])
    assert image.info["icc_profile"] == profile
    assert_allclose(image, pixels, atol=4)


@pytest.mark.parametrize("target", ["jpg", "webp", "bmp"])
def test_a_grey_picture_looks_the_same(target):
    file, _ = carried(png(np.full((8, 8), 55, np.uint8), gAMA=struct.pack(">I", 100_000)), target)
    assert_allclose(as_srgb(file), 128, atol=1)


def test_a_profile_that_cannot_be_followed_is_refused():
    with pytest.raises(ValueError, match="profile is in another file"):
        carried(calibrated_bmp(b"KNIL"), "png")
    with pytest.raises(ValueError, match="BMP cannot hold its ICC profile"):
        carried(saved("PNG", FLAT, icc_profile=imagecodecs.cms_profile("adobergb")[:140]), "bmp")


def test_a_faulty_chunk_does_not_hide_the_label_after_it():
    content = png(gAMA=struct.pack(">I", 100_000))
    faulty = io.BytesIO()
    PngImagePlugin.putchunk(faulty, b"zTXt", b"key\0\7text")
    file, notes = carried(content[:33] + faulty.getvalue() + content[33:], "jpg")
    assert_allclose(as_srgb(file), 255 * (1.055 * (COLOUR / 255) ** (1 / 2.4) - 0.055), atol=2.5)
    assert "zTXt" in notes


def test_png_keeps_its_own_labels_and_the_others_refuse_hdr():
    chunks = {"cICP": bytes((9, 16, 0, 1)), "gAMA": struct.pack(">I", 100_000), "cHRM": P3_POINTS}
    file, notes = carried(png(**chunks), "png", "none")
    assert ([name.encode() + content in file.getvalue() for name, content in chunks.items()], notes) == ([True] * 3, "")
    for target in ("jpg", "tif", "webp", "bmp"):
        with pytest.raises(ValueError, match=r"HDR, PQ.*write PNG"):
            carried(png(**chunks), target)
    hdr = imagecodecs.avif_encode(RGB.astype("u2") * 4, bitspersample=10, primaries=9, transfer=18, speed=10)
    assert b"cICP" + bytes((9, 18, 0, 1)) in carried(hdr, "png")[0].getvalue()


def test_srgb_needs_no_profile_and_no_warning():
    for source in (png(gAMA=struct.pack(">I", 45_455)), png(sRGB=b"\0"), saved("AVIF")):
        file, notes = carried(source, "jpg")
        assert "icc_profile" not in Image.open(file).info
        assert notes == ""


def test_a_built_profile_does_not_hold_the_present_date():
    """The same input then always gives the same file."""
    profile = ImageCms.ImageCmsProfile(io.BytesIO(Image.open(carried(dcf(), "png")[0]).info["icc_profile"]))
    year, *_ = struct.unpack(">6H", profile.tobytes()[24:36])
    assert 0 < year < date.today().year - 1


def test_a_gain_map_is_named_and_not_counted_as_a_frame():
    light = np.dstack([RGB / 40, np.ones(RGB.shape[:2])]).astype(np.float16)
    file, notes = carried(bytes(imagecodecs.ultrahdr_encode(light)), "jpg", "all")
    assert notes == "the HDR gain map is left out, so the result is the standard-range picture"
    assert b"hdr-gain-map" not in file.getvalue()
