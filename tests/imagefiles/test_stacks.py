import io
import struct

import numpy as np
import pytest
import tifffile
from carrying import RGB, carried, first_page, tiff
from numpy.testing import assert_array_equal
from PIL import Image

from udke_jax.imagefiles import images, picture
from udke_jax.imagefiles.sets import Ranges

GREY = RGB[..., 0].astype("u2")


def test_imagej_keeps_its_unit_calibration_and_origin():
    fields = {"unit": "um", "cf": 0, "c0": -5.0, "c1": 0.25, "vunit": "K", "xorigin": 10, "axes": "ZYX"}
    source = tiff(np.stack([GREY] * 3), imagej=True, resolution=(10, 5), metadata=fields)
    file, notes = carried(source, "tif", region=(4, 0, 20, 20))
    with tifffile.TiffFile(file) as result:
        stated = result.imagej_metadata
        assert (result.pages.first.resolution, result.asarray().shape) == ((20, 10), (3, 40, 40))
    assert [stated.get(key) for key in ("unit", "c1", "vunit", "xorigin", "slices")] == ["um", 0.25, "K", 12, 3]
    assert notes == ""
    file, notes = carried(tiff(GREY, imagej=True, resolution=(10, 5), metadata=fields | {"axes": "YX"}), "png")
    assert Image.open(file).info["dpi"] == pytest.approx((25400 * 20, 25400 * 10))
    assert "calibration" in notes


def test_ome_keeps_its_steps_and_channels_and_loses_the_rest():
    fields = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 250, "PhysicalSizeYUnit": "nm", "PhysicalSizeZ": 3.0}
    fields |= {"axes": "ZCYX", "Channel": {"Name": ["DAPI", "A & B"]}, "Description": "secret"}
    source = tiff(noise(3, 2, 8, 9), ome=True, metadata=fields)
    file, notes = carried(source, "tif")
    page = first_page(file)
    assert (page.resolution, page.resolutionunit) == (pytest.approx((4e4, 8e4)), 3)
    pixels = tifffile.xml2dict(page.description)["OME"]["Image"]["Pixels"]
    assert [pixels[f"PhysicalSize{key}"] for key in ("X", "Y", "YUnit", "Z")] == [0.25, 125, "nm", 3]
    assert [channel["Name"] for channel in pixels["Channel"]] == ["DAPI", "A & B"]
    assert "secret" not in page.description
    assert "OME metadata is left out" in notes
    assert carried(source, "tif")[0].getvalue() == file.getvalue()


def noise(*shape, dtype="u2"):
    return np.random.default_rng(0).integers(0, 250, shape).astype(dtype)


def doubled(array, axes):
    return array.repeat(2, axes.index("Y")).repeat(2, axes.index("X"))


def written(*arrays, ome=None, **options):
    buffer = io.BytesIO()
    with tifffile.TiffWriter(buffer, ome=ome) as writer:
        for array in arrays:
            writer.write(array, **options)
    return buffer.getvalue()


GREYS = {"photometric": "minisblack"}
STACKS = {
    "grey": lambda: tiff(noise(3, 8, 9), **GREYS),
    "colour": lambda: tiff(noise(2, 8, 9, 3), compression="zlib"),
    "alpha": lambda: tiff(noise(2, 8, 9, 4)),
    "named axes": lambda: tiff(noise(2, 1, 4, 8, 9), metadata={"axes": "TCZYX"}, **GREYS),
    "a last axis of one": lambda: tiff(noise(5, 8, 9, 1)),
    "one page": lambda: tiff(noise(1, 8, 9)),
    "planar": lambda: tiff(noise(2, 3, 8, 9), photometric="rgb", planarconfig="separate"),
    "12 bits": lambda: tiff(noise(5, 8, 9), bitspersample=12),
    "one directory": lambda: tiff(noise(5, 8, 9), truncate=True),
    "volume": lambda: tiff(noise(5, 16, 16), volumetric=True, tile=(16, 16), metadata=None),
    "plain pages": lambda: tiff(noise(12, 8, 9), metadata=None),
    "ImageJ": lambda: tiff(noise(2, 3, 2, 8, 9), imagej=True, metadata={"axes": "TZCYX"}),
    "ImageJ in colour": lambda: tiff(noise(2, 8, 9, 3, dtype="u1"), imagej=True, metadata={"axes": "TYXS"}),
    "ImageJ with one directory": lambda: tiff(noise(5, 8, 9, dtype="f4"), imagej=True, truncate=True),
    "ImageJ with a table": lambda: tiff(
        noise(5, 8, 9, dtype="u1"), imagej=True, colormap=np.outer([0, 257, 0], range(256)).astype("u2")
    ),
    "ImageJ with a table for 16 bits": lambda: tiff(
        noise(5, 8, 9), imagej=True, colormap=np.outer([0, 257, 0], range(256)).astype("u2")
    ),
    "all called reduced": lambda: tiff(noise(5, 8, 9), subfiletype=1, metadata=None),
    "OME": lambda: tiff(noise(2, 3, 2, 8, 9), ome=True, metadata={"axes": "CTZYX"}, compression="zlib"),
    "OME in colour": lambda: tiff(noise(2, 8, 9, 3), ome=True, metadata={"axes": "TYXS"}),
    "OME of two images": lambda: written(noise(2, 8, 9), noise(5, 6, 7), ome=True),
    "OME with a further axis": lambda: tiff(noise(2, 5, 8, 9), ome=True, metadata={"axes": "THYX"}),
    "OME with one channel named": lambda: tiff(noise(2, 8, 9), ome=True).replace(
        b'<Channel ID="Channel:0:1" SamplesPerPixel="1"><LightPath/></Channel>', b" " * 68
    ),
    "two arrays": lambda: written(noise(2, 8, 9), noise(6, 7, 3), noise(5, 8, 9, dtype="f4")),
}


@pytest.mark.parametrize("name", STACKS)
def test_every_page_is_kept_with_its_axes(name):
    source = STACKS[name]()
    file, _ = carried(source, "tif")
    before, after = tifffile.TiffFile(io.BytesIO(source)), tifffile.TiffFile(file)
    assert (after.is_imagej, after.is_ome) == (before.is_imagej, before.is_ome)
    for old, new in zip(before.series, after.series, strict=True):
        assert new.axes == old.axes
        assert_array_equal(new.keyframe.colormap, old.keyframe.colormap)
        assert_array_equal(new.asarray(), doubled(old.asarray(), old.axes), strict=True)


def test_a_pyramid_gives_every_plane_of_its_largest_level():
    buffer = io.BytesIO()
    with tifffile.TiffWriter(buffer, ome=True) as writer:
        writer.write(noise(2, 32, 32), subifds=1, tile=(16, 16), metadata={"axes": "ZYX"})
        writer.write(noise(2, 16, 16), subfiletype=1, tile=(16, 16))
    assert_array_equal(tifffile.imread(carried(buffer.getvalue(), "tif")[0]), doubled(noise(2, 32, 32), "ZYX"))


def test_imagej_keeps_its_channels_colours_and_its_labels():
    tables = [np.outer(np.eye(3)[channel], range(256)).astype("u1") for channel in (1, 2)]
    fields = {"axes": "CYX", "mode": "composite", "LUTs": tables, "Labels": ["a\nsecret", "b"], "spacing": 2.5}
    stated = tifffile.TiffFile(carried(tiff(noise(2, 8, 9), imagej=True, metadata=fields), "tif")[0]).imagej_metadata
    assert [stated[key] for key in ("mode", "Labels", "spacing")] == ["composite", ["a", "b"], 2.5]
    assert_array_equal(stated["LUTs"], tables)


def test_a_scans_pages_keep_their_order_sizes_and_tags():
    pages = [Image.fromarray(RGB), Image.fromarray(RGB[:9, :, 0]), Image.fromarray(255 - RGB)]
    for index, page in enumerate(pages):
        page.encoderinfo = {"dpi": (100 + index,) * 2}
    buffer = io.BytesIO()
    pages[0].save(buffer, "TIFF", save_all=True, append_images=pages[1:], dpi=(100, 100))
    result = Image.open(carried(buffer.getvalue(), "tif")[0])
    assert result.n_frames == 3
    for index, page in enumerate(pages):
        result.seek(index)
        assert_array_equal(result, doubled(np.asarray(page), "YX"))
        assert result.info["dpi"] == (200 + 2 * index,) * 2


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("count", [1, 2, 7])
@pytest.mark.parametrize("form", [{}, {"imagej": True}, {"ome": True}], ids=["shaped", "ImageJ", "OME"])
def test_a_description_of_another_stack_neither_adds_pages_nor_hides_any(form, count, compression):
    stale = first_page(io.BytesIO(tiff(noise(5, 8, 9), **form))).description
    source = written(*noise(count, 8, 9), description=stale, metadata=None, compression=compression)
    pages = tifffile.TiffFile(carried(source, "tif")[0]).pages
    assert_array_equal([page.asarray() for page in pages], doubled(noise(count, 8, 9), "IYX"))


def test_one_file_of_an_ome_set_gives_only_its_own_pages(tmp_path):
    (tmp_path / "other.tif").write_bytes(tiff(noise(8, 9) + 1))
    stated = first_page(io.BytesIO(tiff(noise(2, 8, 9), ome=True))).description
    stated = stated.replace(
        '<TiffData IFD="0" PlaneCount="2"/>',
        '<TiffData IFD="0"/><TiffData IFD="0" FirstC="1"><UUID FileName="other.tif">urn:uuid:1</UUID></TiffData>',
    )
    assert "other.tif" in stated
    (tmp_path / "a.tif").write_bytes(tiff(noise(8, 9), description=stated, metadata=None))
    assert_array_equal(images.read(tmp_path / "a.tif").pixels[..., 0], noise(8, 9))


@pytest.mark.parametrize(
    "name", ["grey", "colour", "plain pages", "ImageJ", "OME", "one directory", "ImageJ with one directory"]
)
def test_a_stack_cut_anywhere_is_refused_unless_every_page_is_whole(name):
    source = STACKS[name]()
    whole = [page.pixels for page in images.decode_pages(io.BytesIO(source), "in")]
    page = first_page(io.BytesIO(source))
    one_page = page.dataoffsets[0] + page.nbytes  # Cut here, it is a valid file with a stale description.
    for length in set(range(16, len(source), 13)) - {one_page}:
        try:
            pages = [page.pixels for page in images.decode_pages(io.BytesIO(source[:length]), "in")]
        except ValueError:
            continue
        assert_array_equal(pages, whole, err_msg=str(length))


def test_where_one_picture_fits_a_stack_is_refused(tmp_path):
    (tmp_path / "a.tif").write_bytes(source := STACKS["grey"]())
    with pytest.raises(ValueError, match="PNG cannot hold its 3 pages; write TIFF"):
        carried(source, "png")
    with pytest.raises(ValueError, match=r"a\.tif: it has 3 pages"):
        Ranges().read(tmp_path / "a.tif")


def test_pages_that_do_not_hold_rows_and_columns_are_refused():
    with pytest.raises(ValueError, match="axes YXC"):
        carried(tiff(noise(8, 9, 5), metadata={"axes": "YXC"}), "tif")


def looped():
    """The last of 150 pages leads back to the one before."""
    content = bytearray(tiff(noise(150, 2, 5), metadata=None))
    pages = tifffile.TiffFile(io.BytesIO(content)).pages
    struct.pack_into("<I", content, pages.next_page_offset, pages[148].offset)
    return content


def huge_ome():
    stated = first_page(io.BytesIO(tiff(noise(8, 9), ome=True))).description.replace('SizeT="1"', 'SizeT="2000000000"')
    return tiff(noise(8, 9), description=stated, metadata=None)


@pytest.mark.parametrize(
    ("source", "limit"),
    [
        (lambda: tiff(noise(4, 4, 20_000), planarconfig="contig", **GREYS), "1,024 bands"),
        (lambda: tiff(noise(10_001, 2, 5), imagej=True, truncate=True), "10,000 pages"),
        (looped, "10,000 pages"),
        (huge_ome, "10,000 pages"),
        (lambda: tiff(noise(5, 500, 500)), "1,000,000 samples"),
    ],
)
def test_the_limits_are_kept_before_anything_is_decoded(source, limit, monkeypatch):
    content = source()
    monkeypatch.setattr(picture, "MAX_SAMPLES", 10**6)
    monkeypatch.delattr(tifffile.TiffPage, "asarray")
    monkeypatch.delattr(tifffile.TiffPageSeries, "asarray")
    with pytest.raises(ValueError, match=f"^in: it is past the limit of {limit}"):
        images.decode_pages(io.BytesIO(content), "in")


def test_an_instruments_own_record_is_named_and_not_passed_off_as_true():
    source = tiff(description="Aperio Image Library v12\n32x24|MPP = 0.25", metadata=None)
    file, notes = carried(source, "tif")
    assert first_page(file).description == ""
    assert "pixel size" in notes
