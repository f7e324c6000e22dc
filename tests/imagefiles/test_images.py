import ctypes
import importlib
import io
import struct

import imagecodecs
import numpy as np
import pillow_heif
import pylibjxl
import pytest
from carrying import RGB, carried, decoded, saved, tiff
from numpy.testing import assert_allclose
from PIL import Image, ImageOps

from udke_jax import resources
from udke_jax.imagefiles import formats, images
from udke_jax.imagefiles.picture import to_float

pillow_heif.register_heif_opener()
NOISY = RGB + np.random.default_rng(0).integers(0, 30, RGB.shape, np.uint8)
FILES = {
    **{
        kind: lambda kind=kind: saved(kind, NOISY)
        for kind in ("PNG", "JPEG", "TIFF", "WEBP", "BMP", "GIF", "AVIF", "HEIF")
    },
    "JPEG XL": lambda: imagecodecs.jpegxl_encode(NOISY, lossless=True),
    "JPEG XL in boxes": lambda: imagecodecs.jpegxl_encode(NOISY, 90, usecontainer=True),
    "TIFF with its directory last": lambda: saved("TIFF", NOISY, compression="tiff_lzw"),
    "ZSTD TIFF": lambda: tiff(NOISY, compression="zstd", tile=(16, 16)),
}


@pytest.mark.parametrize("name", FILES)
def test_each_format_is_read(name):
    picture = decoded(FILES[name]())
    assert (picture.pixels.shape, picture.notes) == (NOISY.shape, [])
    assert np.abs(picture.pixels - NOISY.astype(int)).mean() < 9


@pytest.mark.parametrize("name", FILES)
def test_a_file_cut_anywhere_is_called_truncated_unless_its_pixels_are_whole(name):
    content = FILES[name]()
    whole = decoded(content).pixels
    for length in [*range(1, 200, 7), *range(200, len(content), len(content) // 40), len(content) - 5]:
        try:
            pixels, message = decoded(content[:length]).pixels, "truncated"
        except ValueError as error:
            pixels, message = whole, str(error)
        assert "truncated" in message or length < 12, (length, message)
        assert np.array_equal(pixels, whole), (length, message)


@pytest.mark.parametrize("name", FILES)
def test_the_size_limit_is_kept_from_the_header(name, monkeypatch):
    monkeypatch.setattr(resources, "MAX_PIXELS", 700)
    content = FILES[name]()
    with pytest.raises(
        resources.TooLargeError, match="in: 32x24 is past the limit"
    ):  # Decoding would find the end spoilt.
        decoded(content if "last" in name or name == "WEBP" else content[:-20] + bytes(20))


def deep_heic(pixels):
    buffer = io.BytesIO()
    pillow_heif.from_bytes("RGBA;16", pixels.shape[1::-1], (pixels << 6).tobytes()).save(buffer, quality=-1, chroma=444)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "encode",
    [
        deep_heic,
        lambda pixels: imagecodecs.avif_encode(pixels, 100, bitspersample=10, speed=10),
        lambda pixels: imagecodecs.jpegxl_encode(pixels, lossless=True, bitspersample=10),
    ],
)
def test_ten_bits_fill_sixteen_and_opaque_stays_opaque(encode):
    pixels = np.dstack([RGB.astype("u2") * 4 + 1, np.tile(np.uint16([1023] * 16 + [400] * 16), (24, 1))])
    found = decoded(encode(pixels)).pixels
    assert (found.dtype, found[0, 0, 3]) == (np.uint16, 65535)
    assert_allclose(to_float(found), pixels / 1023, atol=2.5 / 1023)


@pytest.mark.parametrize("orientation", [2, 3, 5, 6, 8])
@pytest.mark.parametrize("kind", ["AVIF", "HEIF", "JXL"])
def test_the_new_formats_are_turned_once(kind, orientation):
    image = Image.fromarray(RGB)
    image.getexif().update({274: orientation, 271: "Maker"})
    content = saved(kind.replace("JXL", "JPEG"), exif=image.getexif().tobytes(), quality=95)
    result = Image.open(carried(pylibjxl.jpeg_to_jxl(content) if kind == "JXL" else content, "png", scale=1)[0])
    assert dict(result.getexif()) == {271: "Maker"}
    assert_allclose(result, ImageOps.exif_transpose(image), atol=8)


def animated(kind, **options):
    return saved(kind, save_all=True, append_images=[Image.fromarray(255 - RGB)], **options)


ANIMATIONS = {
    **{kind: lambda kind=kind: animated(kind) for kind in ("GIF", "PNG", "WEBP", "AVIF", "HEIF", "MPO")},
    "PNG with a default picture": lambda: animated("PNG", default_image=True),
    "JPEG XL": lambda: imagecodecs.jpegxl_encode(np.stack([RGB, 255 - RGB])),
    "10-bit AVIF": lambda: imagecodecs.avif_encode(np.uint16([RGB, 255 - RGB]), 100, bitspersample=10, speed=10),
}


@pytest.mark.parametrize("name", ANIMATIONS)
def test_an_animation_is_refused(name):
    with pytest.raises(ValueError, match=r"^in: it is an animation.*save"):
        images.decode_pages(io.BytesIO(ANIMATIONS[name]()), "in")


@pytest.mark.parametrize("kind", ["AVIF", "HEIF"])
def test_grey_stays_grey(kind):
    assert_allclose(decoded(saved(kind, RGB[..., 0], quality=95)).pixels, RGB[..., :1], atol=3, strict=True)


def test_a_bmps_embedded_profile_is_kept():
    header = struct.pack("<IiiHHI", 124, 1, 1, 1, 24, 0).ljust(56, b"\0") + b"DEBM"
    header = header.ljust(112, b"\0") + struct.pack("<III", 128, 7, 0)
    picture = decoded(b"BM" + struct.pack("<III", 149, 0, 138) + header + b"\3\2\1\0profile")
    assert (picture.pixels.tolist(), picture.metadata.profile) == ([[[1, 2, 3]]], b"profile")


def test_a_gifs_transparency_is_alpha():
    pixels = np.dstack([RGB, np.where(RGB[..., 0] > 90, 255, 0).astype("u1")])
    assert np.array_equal(decoded(saved("GIF", pixels)).pixels[..., 3], pixels[..., 3])


def test_a_jpeg_of_a_rare_kind_is_not_called_damaged():
    with pytest.raises(ValueError, match=r"^in: this kind of JPEG is not read.*convert it"):
        decoded(imagecodecs.jpeg8_encode(RGB.astype("u2") * 16, bitspersample=12))


def test_a_jpeg_whose_metadata_pillow_refuses_still_gives_its_pixels():
    content = saved("JPEG")
    picture = decoded(content[:2] + b"\xff\xe2\x00\x0eICC_PROFILE\x00" + content[2:])
    assert np.array_equal(picture.pixels, decoded(content).pixels)


@pytest.mark.parametrize(("shape", "layout"), [((9, 2000), (1, None)), ((16, 24, 2), (1, 1)), ((48, 64, 4), (3, 3))])
@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_a_jpeg_xls_header_gives_its_size_depth_and_alpha(shape, layout, dtype):
    pixels = np.random.default_rng(0).uniform(0, 1 if dtype == "f4" else 255, shape).astype(dtype)
    picture = decoded(content := imagecodecs.jpegxl_encode(pixels, lossless=True, effort=1))
    assert_allclose(picture.pixels, np.atleast_3d(pixels), strict=True)
    assert picture.layout == layout
    assert images.lossless_format(io.BytesIO(content), formats.JXL) is (formats.TIFF if dtype == "f4" else formats.PNG)


def test_a_png_is_not_written_wider_than_libpng_reads():
    with pytest.raises(ValueError, match="cannot hold a side of 1000001 pixels; write TIFF"):
        images.check_fits(formats.PNG, 1, 10**6 + 1)


def test_jpeg_xls_premultiplied_alpha_is_undone():
    """No binding writes such a file, so libjxl is called."""
    library = ctypes.CDLL(importlib.import_module("imagecodecs._jpegxl").__file__)
    library.JxlEncoderCreate.restype = library.JxlEncoderFrameSettingsCreate.restype = ctypes.c_void_p
    encoder = ctypes.c_void_p(library.JxlEncoderCreate(None))
    info, colour = (ctypes.c_uint32 * 64)(), (ctypes.c_uint64 * 32)()
    library.JxlEncoderInitBasicInfo(info)
    # The width, height, original profile, extra channels, alpha's bits and whether it is premultiplied.
    info[1], info[2], info[9], info[14], info[15], info[17] = 8, 8, 1, 1, 8, 1
    library.JxlColorEncodingSetToSRGB(colour, 0)
    settings = ctypes.c_void_p(library.JxlEncoderFrameSettingsCreate(encoder, None))
    pixels = np.tile(np.uint8([40, 20, 10, 51]), (8, 8, 1))
    content = ctypes.create_string_buffer(4096)
    end, room = ctypes.c_void_p(ctypes.addressof(content)), ctypes.c_size_t(len(content))
    assert not library.JxlEncoderSetBasicInfo(encoder, info) | library.JxlEncoderSetColorEncoding(encoder, colour)
    alpha = (ctypes.c_uint32 * 16)(0, 8, 0, 0, 0, 1)  # Its type, bits, exponent, shift, name and that flag again.
    assert not library.JxlEncoderSetExtraChannelInfo(encoder, ctypes.c_size_t(0), alpha)
    library.JxlEncoderSetFrameLossless(settings, 1)
    library.JxlEncoderAddImageFrame(settings, (ctypes.c_uint32 * 6)(4, 2), pixels.ctypes, ctypes.c_size_t(pixels.size))
    library.JxlEncoderCloseInput(encoder)
    assert not library.JxlEncoderProcessOutput(encoder, ctypes.byref(end), ctypes.byref(room))
    (picture,) = images.decode_pages(io.BytesIO(content.raw[: len(content) - room.value]), "a.jxl")
    assert picture.pixels[3, 3].tolist() == [200, 100, 50, 51]
