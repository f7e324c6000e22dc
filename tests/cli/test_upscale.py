import io
import json
import os
import shutil
import struct
import subprocess
import sys
import zlib

import numpy as np
import pytest
import reference
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms, ImageOps

from udke_jax import upscale
from udke_jax.cli.main import main
from udke_jax.imagefiles import images
from udke_jax.imagefiles.picture import to_float
from udke_jax.kernels.ops import resized
from udke_jax.model import store

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


@pytest.fixture
def picture(photo):
    return Image.fromarray(photo[60:156:2, 180:260:2])


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def visible(folder):
    return sorted(path.name for path in folder.glob("[!.]*"))


def near(path, source):
    """Whether the file, shrunk again, shows the source."""
    with Image.open(path) as result:
        assert result.size == (2 * source.width, 2 * source.height)
        shrunk = result.convert("RGB").resize(source.size, Image.Resampling.BICUBIC)
    return reference.psnr(np.asarray(shrunk) / 255, np.asarray(source.convert("RGB")) / 255) > 25


@pytest.mark.parametrize(
    ("name", "kind", "mode", "expected"),
    [
        ("фото 写真[1].PNG", "PNG", "RGB", "RGB"),
        ("really_a_jpeg.png", "JPEG", "RGB", "RGB"),
        ("a.JPG", "JPEG", "L", "L"),
        ("a.jpeg", "JPEG", "CMYK", "RGB"),
        ("a.tif", "TIFF", "CMYK", "RGB"),
        ("a.tif", "TIFF", "LA", "LA"),
        ("a.webp", "WEBP", "RGB", "RGB"),
        ("a.bmp", "BMP", "RGB", "RGB"),
        ("a.bmp", "BMP", "L", "L"),
        ("a.png", "PNG", "P", "RGB"),
        ("a.png", "PNG", "RGBA", "RGBA"),
    ],
)
def test_formats_and_modes_survive(udke, picture, name, kind, mode, expected):
    options = {} if kind == "TIFF" else {"quality": 95, "progressive": True}
    (picture.quantize() if mode == "P" else picture.convert(mode)).save(name, kind, **options)
    status, out, err = udke("upscale", name, "-o", "out")
    assert status == 0, err
    assert "(estimated)" in out, err
    assert Image.open(f"out/{name}").mode == expected
    assert ("CMYK to sRGB" in err) == (mode == "CMYK")
    assert near(f"out/{name}", picture.convert(expected))


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_16_bits_stay_16_bits_even_when_very_dark(udke, picture, tmp_path, suffix):
    dark = np.asarray(picture).astype(np.uint16)
    tifffile.imwrite("dark.tif", dark)
    assert udke("upscale", "dark.tif", "-o", f"out.{suffix}")[0] == 0
    result = tifffile.imread("out.tif") if suffix == "tif" else images.read(tmp_path / "out.png").pixels
    assert result.dtype == np.uint16
    assert_allclose(result, upscale(dark).image * 65535, atol=0.51)


def test_float_files_keep_their_range(udke, picture):
    floats = np.asarray(picture, np.float32) / 10 - 2
    tifffile.imwrite("hdr.tif", floats, photometric="rgb")
    assert udke("upscale", "hdr.tif", "-o", "out.tif")[0] == 0
    assert_allclose(tifffile.imread("out.tif").mean((0, 1)), floats.mean((0, 1)), rtol=0.01)


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation_is_applied_once_and_the_profile_kept(udke, picture, orientation, suffix):
    exif = Image.Exif()
    exif[274] = orientation
    picture.save(f"in.{suffix}", exif=exif, icc_profile=PROFILE, quality=95)
    assert udke("upscale", f"in.{suffix}", "-o", f"out.{suffix}")[0] == 0
    assert near(f"out.{suffix}", ImageOps.exif_transpose(Image.open(f"in.{suffix}")))
    with Image.open(f"out.{suffix}") as result:
        assert (result.getexif().get(274, 1), result.info["icc_profile"]) == (1, PROFILE)


def test_what_a_format_cannot_hold_is_said(udke, picture):
    tifffile.imwrite(
        "deep.tif", np.asarray(picture.convert("RGBA")).astype(np.uint16) * 257, iccprofile=PROFILE, extrasamples=[2]
    )
    status, _, err = udke("upscale", "deep.tif", "-o", "out.bmp")
    assert status == 0, err
    assert "16-bit" in err
    assert "transparency" in err
    assert "ICC" in err
    assert near("out.bmp", picture)


@pytest.mark.parametrize("kind", ["TIFF", "WEBP", "PNG", "GIF"])
def test_frames_that_the_output_cannot_hold_are_refused(udke, picture, tmp_path, kind):
    picture.save("frames", kind, save_all=True, append_images=[ImageOps.invert(picture)])
    status, _, err = udke("upscale", "frames", "-o", "out.png")
    assert status == 1
    assert "2 frames" in err or "2 pages" in err
    assert visible(tmp_path) == ["frames"]


def test_a_world_file_is_scaled_and_counts_as_part_of_its_picture(udke, picture, tmp_path):
    picture.save("map.png")
    (tmp_path / "map.pgw").write_text("10\n0\n0\n-10\n105\n495\n")
    assert udke("upscale", "map.png", "-o", "out/")[0] == 0
    assert_allclose(np.loadtxt("out/map.pgw"), [5, 0, 0, -5, 102.5, 497.5])
    (tmp_path / "map.pgw").write_text("10\n0\n0\n-10\n905\n495\n")
    assert "not known to come from" in udke("upscale", "map.png", "-o", "out/")[2]


def test_a_fill_value_is_declared_by_a_flag(udke, picture):
    heights = np.asarray(picture, np.float32)[..., 0]
    heights[:8, :8] = -9999
    tifffile.imwrite("map.tif", heights)
    assert "--nodata" in udke("upscale", "map.tif", "-o", "out.tif")[2]
    assert udke("upscale", "map.tif", "-o", "out.tif", "--nodata=-9999")[0] == 0
    assert (tifffile.imread("out.tif") < -1000).sum() == 16 * 16


def test_photon_counts_give_one_result_as_integers_and_as_floats(udke, photo):
    truth = 20 * photo[20:276, 100:356, :1].astype(float) / 255
    light = reference.degrade(truth, reference.gaussian(11, 1.3), 2, "reflect")[..., 0]
    counts = np.random.default_rng(0).poisson(light)
    results = []
    for dtype, unit in (("u2", 1), ("f4", 1), ("f4", counts.max())):
        tifffile.imwrite("in.tif", (counts / unit).astype(dtype))
        out = udke("upscale", "in.tif", "-o", "out.tif", "--overwrite", "--align", "corner")[1]
        noise = float(out.partition("noise ")[2].partition(" in the file's units")[0])
        assert unit * noise == pytest.approx(np.sqrt(light.mean()), rel=0.15)
        results.append(unit * tifffile.imread("out.tif").astype(float))
    integers, floats, fractions = results
    assert_allclose(integers, floats, atol=0.52)
    assert reference.psnr(integers / 20, truth[..., 0] / 20) > reference.psnr(fractions / 20, truth[..., 0] / 20) - 0.6


@pytest.mark.long
def test_awkward_sample_files_decode_as_pillow_sees_them_and_keep_their_kind(udke, shared, tmp_path):
    small = []
    for path in sorted((shared / "data/formats").iterdir()):
        pixels = images.read(path).pixels
        if pixels.dtype == np.uint8 and path.name != "cymk.jpg":
            mode = ["L", "LA", "RGB", "RGBA"][pixels.shape[-1] - 1]
            expected = np.atleast_3d(ImageOps.exif_transpose(Image.open(path)).convert(mode))
            assert_allclose(to_float(pixels)[..., :1], expected[..., :1] / 255, atol=0.03, err_msg=path.name)
        small += [path] * (len(pixels) < 200)
    assert udke("upscale", *small, "-o", "out")[0] == 0
    for path in small:
        before, after = images.read(path).pixels, images.read(tmp_path / "out" / path.name).pixels
        assert (after.dtype, after.shape) == (before.dtype, (2 * len(before), 2 * before.shape[1], before.shape[2]))


@pytest.mark.parametrize("kind", ["PNG", "JPEG", "TIFF", "WEBP", "BMP"])
def test_bad_files_are_named_and_the_rest_done(udke, picture, tmp_path, kind):
    (tmp_path / "in").mkdir()
    picture.save("in/good.png")
    picture.save("in/cut.png", kind)
    os.truncate("in/cut.png", (tmp_path / "in/cut.png").stat().st_size * 3 // 4)
    (tmp_path / "in/notes.txt").write_text("hello")
    status, _, err = udke("upscale", "in", "in/notes.txt", "absent.png", "-o", "out")
    assert status == 1, err
    assert "cut.png: damaged" in err
    assert "notes.txt: not a" in err
    assert "absent.png: no such" in err
    assert visible(tmp_path / "out") == ["good.png"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--scale", 8.5), "unsupported scale 8.5"),
        (("--width", 10), "give a width from 40 to 320"),
        (("--region", "30,0,11,5"), "outside the picture"),
        (("-o", "out.heic"), "cannot write this format"),
        (("-o", "-", "--compare"), "give it a name"),
        (("--noise", "nan"), "noise is nan"),
        (("--model", "in.png"), "not a model file"),
        (("--kernel", "absent.npy"), "absent.npy"),
        (("--kernel", "lanczoz"), "no kernel is named"),
        (("-o", "out.xyz"), "cannot write this format"),
        (("-o", "in.png", "--overwrite"), "never overwritten"),
        (("-o", "link.png", "--overwrite"), "never overwritten"),
        (("--save-kernel", "in", "--overwrite"), "never overwritten"),
        (("--save-kernel", "k.csv"), "must end in .npy or .png"),
        (("--compare", "OUT.png"), "written twice"),
    ],
)
def test_a_refusal_is_one_line_and_writes_nothing(udke, picture, tmp_path, flags, message):
    picture.save("in.png")
    os.link("in.png", "link.png")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, _, err = udke("upscale", "in.png", "-o", "out.png", *flags)
    assert status == 1, err
    assert len(err.splitlines()) == 1
    assert message in err
    assert "damaged or truncated" not in err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "TIFF", "WEBP"])
def test_a_region_and_a_width_are_those_of_the_upright_picture(udke, picture, kind):
    exif = Image.Exif()
    exif[274] = 6
    picture.rotate(90, expand=True).save("portrait", kind, exif=exif)  # 48x40 as it is stored.
    for flags, size in ((("--region", "0,40,16,8"), (32, 16)), (("--width", 44), (44, 53))):
        status, _, err = udke("upscale", "portrait", "-o", "out.png", "--overwrite", *flags)
        assert status == 0, err
        assert Image.open("out.png").size == size
    err = udke("upscale", "portrait", "-o", "wide.png", "--region", "40,0,8,8")[2]
    assert err == "error: portrait: the region 40,0,8,8 reaches outside the picture, which is 40x48\n"


def test_a_folder_gets_the_files_that_it_lacks_and_keeps_what_is_not_this_jobs(udke, picture, tmp_path):
    picture.save("a.png")
    command = ("upscale", "a.png", "-o", "out/", "--save-kernel")
    assert udke(*command[:-1])[0] == 0
    written = (tmp_path / "out/a.png").stat().st_ino
    assert udke(*command)[0] == 0
    assert visible(tmp_path / "out") == ["a.png", "a.png.kernel.npy", "a.png.kernel.png"]
    assert (tmp_path / "out/a.png").stat().st_ino == written
    (tmp_path / "out/a.png").unlink()
    mine = tmp_path / "out/a.png.kernel.npy"
    mine.write_text("mine")
    assert "kernel.npy exists" in udke(*command)[2]
    assert mine.read_text() == "mine"


@pytest.mark.parametrize("command", ["upscale", "deblur"])
@pytest.mark.parametrize("flag", ["--compare", "--save-kernel"])
@pytest.mark.parametrize("name", ["a.png", "a", "c.jpg", "c*.jpg", "folder"])
def test_an_input_after_a_flag_is_never_its_name(udke, picture, tmp_path, command, flag, name):
    (tmp_path / "folder").mkdir()
    for file in ("a.png", "b.png", "c.jpg"):
        picture.save(file)
    status, _, err = udke(command, "-o", "out/", "--overwrite", flag, name, "b.png")
    assert status == 1
    assert f"put {flag} after the inputs" in err
    assert "--overwrite" not in err
    assert visible(tmp_path) == ["a.png", "b.png", "c.jpg", "folder"]
    assert_array_equal(Image.open("a.png"), picture)


def test_only_the_kernel_file_that_was_named_is_written(udke, picture, tmp_path):
    picture.save("in.png")
    picture.save("psf.png")
    assert udke("upscale", "in.png", "-o", "out.png", "--save-kernel", "psf.npy", "--overwrite")[0] == 0
    assert visible(tmp_path) == ["in.png", "out.png", "psf.npy", "psf.png"]
    assert_array_equal(Image.open("psf.png"), picture)


def test_a_row_or_a_name_is_a_kernel_and_one_on_an_offset_is_refused(udke, picture):
    picture.save("in.png")
    np.save("row.npy", np.ones((1, 5)))
    np.save("bead.npy", 100 + 3e4 * reference.gaussian(15, 1.2))
    command = ("upscale", "in.png", "-o", "out.png", "--overwrite", "--json", "--kernel")
    row, named = (json.loads(udke(*command, name)[1]) for name in ("row.npy", "gaussian:1"))
    assert_allclose(row["kernel"], np.pad(np.full((1, 5), 0.2), ((2, 2), (0, 0))))
    assert_allclose(named["kernel"], reference.gaussian(9, 1), atol=1e-7)
    status, _, err = udke(*command, "bead.npy")
    assert status == 1
    assert "bead.npy stands on an even offset of 100" in err


def test_a_name_that_the_console_cannot_encode_is_spelt_out(picture, monkeypatch):
    picture.save("写真.png")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(console := io.BytesIO(), "cp1252", write_through=True))
    assert main(["upscale", "写真.png", "-o", "out/"]) == 0
    assert console.getvalue().startswith(rb"\u5199\u771f.png -> ")


def test_a_nan_in_a_file_is_refused(udke, tmp_path):
    tifffile.imwrite("nan.tif", np.full((8, 8), np.nan, np.float32))
    status, _, err = udke("upscale", "nan.tif", "-o", "out.tif")
    assert status == 1, err
    assert "nan.tif: image holds NaN" in err
    assert not (tmp_path / "out.tif").exists()


def test_a_huge_picture_is_refused_from_its_header(udke, picture, tmp_path):
    picture.save("huge.png")
    content = bytearray((tmp_path / "huge.png").read_bytes())
    content[16:24] = struct.pack(">II", 30000, 30000)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    (tmp_path / "huge.png").write_bytes(content)
    status, _, err = udke("upscale", "huge.png", "-o", "out.png")
    assert status == 1, err
    assert "limit of 250 megapixels" in err


def test_existing_outputs_are_kept_and_a_folder_can_be_continued(udke, picture, tmp_path):
    (tmp_path / "in/out").mkdir(parents=True)
    for name in "ab":
        picture.save(f"in/{name}.png")
    (tmp_path / "in/out/a.png").write_text("earlier")
    assert udke("upscale", "in/a.png", "-o", "in/out/a.png")[0] == 1

    def statuses(*flags):
        status, out, _ = udke("upscale", "in", "-o", "in/out", "--json", *flags)
        return status, *(json.loads(line)["status"] for line in out.splitlines())

    assert statuses() == (1, "failed", "done")
    assert (tmp_path / "in/out/a.png").read_text() == "earlier"
    (tmp_path / "in/out/a.png").unlink()
    assert statuses("--scale", 2) == (0, "done", "skipped")
    assert statuses("--overwrite") == (0, "done", "done")
    assert near("in/out/a.png", picture)


@pytest.mark.parametrize("change", ["input", "namesake", "scale", "metadata", "kernel", "model"])
def test_a_stale_output_fails_by_name_and_is_redone_on_request(udke, picture, tmp_path, change):
    (tmp_path / "in").mkdir()
    picture.save("in/a.gif")
    np.save("k.npy", reference.gaussian(7, 1))
    shutil.copy(store.locate("compact_x2"), "m.safetensors")
    command = ["upscale", "in", "-o", "out", "--kernel", "k.npy", "--model", "m.safetensors"]
    assert udke(*command)[0] == 0
    assert "skipped in/a.gif" in udke(*command)[2]
    before = (tmp_path / "out/a.png").read_bytes()
    if change in ("input", "namesake"):
        ImageOps.invert(picture).save("in/a.gif" if change == "input" else "in/a.png")
    elif change == "kernel":
        np.save("k.npy", reference.gaussian(7, 0.8))
    elif change == "model":
        shutil.copy(store.locate("compact_x3"), "m.safetensors")
    else:
        command += ["--width", 60] if change == "scale" else ["--metadata", "none"]
    status, _, err = udke(*command)
    assert status == 1
    assert "out/a.png exists, and is not known to come from this input" in err
    assert (tmp_path / "out/a.png").read_bytes() == before
    assert udke(*command, "--overwrite")[0] == 0
    assert "skipped" in udke(*command)[2]


def test_two_inputs_never_land_on_one_name(udke, picture, tmp_path):
    for name in ("x/a.png", "x/a.jpg", "y/a.png"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        picture.save(name)
    assert udke("upscale", "x", "y", "x/a.png", "-o", "out", "--format", "png")[0] == 0
    assert visible(tmp_path / "out") == ["a.jpg.png", "x_a.png", "y_a.png"]


def test_a_folder_passes_over_what_is_no_picture_and_writes_new_formats_losslessly(udke, picture, tmp_path):
    (tmp_path / "in").mkdir()
    for name in ("Thumbs.db", "desktop.ini", "a.xmp"):
        (tmp_path / "in" / name).write_text("not a picture")
    (tmp_path / "in/loop").symlink_to("loop")
    picture.save("in/a.avif", quality=95)
    picture.save("in/b.gif")
    tifffile.imwrite("in/c.gtiff", np.asarray(picture, np.float32) / 255, photometric="rgb")
    status, out, _ = udke("upscale", "in", "-o", "out", "--json")
    assert (status, [json.loads(line)["output"][4:] for line in out.splitlines()]) == (0, ["a.png", "b.png", "c.tif"])
    assert near("out/a.png", picture)
    assert near("out/b.png", picture)


def test_a_loss_is_named_in_a_warning_and_in_json(udke, picture):
    tifffile.imwrite("map.tif", np.asarray(picture), resolution=(300, 150), extratags=[(33550, "d", 3, (10, 10, 0))])
    status, out, err = udke("upscale", "map.tif", "-o", "out.png", "--json", "--width", 60, "--compare")
    record = json.loads(out)
    assert (status, record["scale"], record["width"], record["height"]) == (0, 1.5, 60, 72)
    assert "georeferencing" in record["notes"][0]
    assert err == f"warning: map.tif: {record['notes'][0]}\n"
    assert Image.open("out.png").info["dpi"] == pytest.approx((450, 225), abs=0.1)


@pytest.mark.parametrize(("flags", "kind"), [((), "JPEG"), (("--format", "tif"), "TIFF")])
def test_a_pipe_gets_the_very_file_and_nothing_else(picture, tmp_path, monkeypatch, capsysbinary, flags, kind):
    picture.save("in.jpg")
    assert main(["upscale", "in.jpg", "-o", "out", *flags]) == 0
    capsysbinary.readouterr()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO((tmp_path / "in.jpg").read_bytes())))
    assert main(["upscale", "-", "-o", "-", "--json", *flags]) == 0
    out, err = capsysbinary.readouterr()
    assert (out, Image.open(io.BytesIO(out)).format) == (next((tmp_path / "out").glob("in.*")).read_bytes(), kind)
    assert [json.loads(err)[key] for key in ("input", "output", "status")] == ["-", "-", "done"]


def test_the_saved_kernel_can_be_given_back(udke, picture):
    picture.save("in.png")
    status, out, _ = udke("upscale", "in.png", "-o", "a.png", "--save-kernel", "k", "--compare", "--json", "--noise", 2)
    record = json.loads(out)
    assert status == 0
    assert record["noise"] == 2
    assert not record["noise_estimated"]
    assert_array_equal(np.load("k.npy"), np.float32(record["kernel"]))
    assert Image.open("a.png.compare.png").width > 1000
    np.savetxt("k.csv", record["kernel"], delimiter=",")
    for name in ("k.npy", "k.png", "k.csv"):
        used = np.array(
            json.loads(udke("upscale", "in.png", "-o", f"{name}.png", "--kernel", name, "--json")[1])["kernel"]
        )
        assert_allclose(resized(used, 11), record["kernel"], atol=0.01)
        assert near(f"{name}.png", picture)


def test_help_loads_no_heavy_library_and_upscaling_no_extra(picture):
    picture.save("in.png")
    code = (
        "import sys; from udke_jax.cli.main import build_parser, main; build_parser()\n"
        "assert not {'jax', 'numpy'} & set(sys.modules)\n"
        "sys.modules.update(dict.fromkeys(['tensorflow', 'torch', 'ml_collections']))\n"
        "assert main(['upscale', 'in.png', '-o', 'out.png']) == 0\n"
        "assert main(['train', '--config', 'smoke', '--workdir', 'run']) == 1\n"
        "assert main(['import-torch', '.', '-o', 'm']) == 1"
    )
    err = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stderr
    assert "pip install '.[train]'" in err
    assert "pip install '.[torch]'" in err
