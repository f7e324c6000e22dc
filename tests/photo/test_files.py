"""Files through `upscale_file`, with repeated pixels in place of the pipeline."""

import io

import numpy as np
import pytest
import tifffile
from carrying import RGB, saved, tiff
from numpy.testing import assert_allclose, assert_array_equal

from udke_jax.imagefiles import formats
from udke_jax.photo import pipeline
from udke_jax.photo.files import Upload, upscale_file
from udke_jax.photo.options import Framing, Options
from udke_jax.photo.samples import check_layout
from udke_jax.resampling import nearest

GREY = RGB[..., 0]


@pytest.fixture(autouse=True)
def given(monkeypatch):
    """The samples of each run. The noise that a run reports is its number."""
    runs = []

    def run(samples, plan, progress, stored):
        runs.append(samples)
        if progress:
            progress(1)
        return nearest(samples.values, plan.grid), np.ones((1, 1)), len(runs), [], {}

    monkeypatch.setattr(pipeline, "run", run)
    return runs


def enlarged(content, kind=formats.TIFF, **options):
    return upscale_file(Upload(io.BytesIO(content), "in"), kind, Options(), **options)


def doubled(array):
    return array.repeat(2, -1).repeat(2, -2)


def test_every_page_is_restored_and_reported():
    stack = np.float32([GREY, np.full(GREY.shape, np.nan), 255 - GREY, GREY // 2, GREY])
    shares = []
    result = enlarged(tiff(stack), progress=shares.append)
    assert_array_equal(tifffile.imread(io.BytesIO(result.content)), doubled(stack))
    assert [page["noise"] for page in result.facts["pages"]] == [1, 0, 2, 3, 4]
    assert shares == [0.2] * 4
    assert "pages" not in enlarged(tiff(GREY)).facts


@pytest.mark.parametrize(
    ("content", "kind", "cause"),
    [
        (tiff(np.stack([RGB] * 2)), formats.JPEG, "2 pages"),
        (tiff(np.float32([GREY, np.where(GREY > 9, GREY, -9999.0)])), formats.TIFF, "--nodata=-9999"),
    ],
    ids=["pages", "fill"],
)
def test_a_refusal_comes_before_any_work(given, content, kind, cause):
    with pytest.raises(ValueError, match=cause):
        enlarged(content, kind)
    assert not given


@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_the_user_says_whether_a_fill_value_is_one(given, dtype):
    values = np.where(GREY > 9, GREY, -9999.0).astype(dtype)
    page = tifffile.TiffFile(io.BytesIO(enlarged(tiff(values), nodata=-9999).content)).pages.first
    assert (page.tags[42113].value, given[0].missing.sum()) == ("-9999", (GREY <= 9).sum())
    assert_array_equal(page.asarray(), doubled(values))
    enlarged(tiff(values), nodata=np.nan)
    assert given[1].missing is None


def test_packed_samples_have_their_own_white(given):
    counts = np.uint16(GREY / GREY.max() * 4095)
    result = enlarged(tiff(counts, bitspersample=12))
    page = tifffile.TiffFile(io.BytesIO(result.content)).pages.first
    assert result.facts["noise_in_file_units"] == pytest.approx(4095 / 255)
    assert (given[0].values.max(), given[0].white, page.bitspersample) == (1, 1, 12)
    assert_array_equal(page.asarray(), doubled(counts))


WORLD = "8.5\n6\n5\n-8\n500000.25\n4000000\n"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("map.pgw", WORLD.encode()),
        ("map.PGW", WORLD.replace("\n", "\r\n\r\n").encode("utf-8-sig")),
        ("map.pngw", WORLD.replace(".", ",").encode()),
        ("map.wld", WORLD.encode("utf-16")),
    ],
)
@pytest.mark.parametrize(
    ("framing", "same_pixel"),
    [(Framing(3), (22, 16)), (Framing(2, align="corner"), (14, 10)), (Framing(5, region=(6, 2, 9, 9)), (7, 17))],
)
def test_a_world_file_keeps_every_pixel_in_its_place(tmp_path, name, content, framing, same_pixel):
    (tmp_path / "map.png").write_bytes(saved("PNG"))
    (tmp_path / name).write_bytes(content)
    result = upscale_file(tmp_path / "map.png", formats.PNG, Options(framing), extras=["world"])
    before, after = (np.loadtxt(io.StringIO(text)).reshape(3, 2) for text in (WORLD, result.extras["world"].decode()))
    assert_allclose([*same_pixel, 1] @ after, [7, 5, 1] @ before, rtol=0, atol=1e-6)
    assert result.facts["notes"] == []


def test_a_world_file_that_is_not_written_is_named_and_a_faulty_one_refused(tmp_path):
    (tmp_path / "map.png").write_bytes(saved("PNG"))
    (tmp_path / "map.pgw").write_text(WORLD[4:])
    assert "map.pgw" in upscale_file(tmp_path / "map.png", formats.PNG, Options()).facts["notes"][0]
    with pytest.raises(ValueError, match=r"map\.pgw is malformed"):
        upscale_file(tmp_path / "map.png", formats.PNG, Options(), extras=["world"])


@pytest.mark.parametrize("count", [2, 4, 9])
def test_frames_are_never_advised_into_channels(count):
    with pytest.raises(ValueError, match="restore each frame by itself") as refusal:
        check_layout(np.zeros((count, 40, 40)))
    assert "moveaxis" not in str(refusal.value)
