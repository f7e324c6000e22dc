import time

import numpy as np
import psutil
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

from udke_jax.data import sources
from udke_jax.data.pipeline import Cached, batches, cache_photos


def listed(folder):
    return sources.from_files(folder, sources.list_photos(folder))[0]


def test_odd_photos_are_converted_or_skipped_by_name(photos, photo, tmp_path):
    Image.fromarray(photo[:80, :80, 0]).save(photos / "grey.png")
    Image.fromarray(photo[:80, :80]).convert("RGBA").save(photos / "rgba.png")
    Image.fromarray(photo[:20, :200]).save(photos / "small.png")
    (photos / "corrupt.png").write_bytes((photos / "a.png").read_bytes()[:4000])
    with pytest.warns(UserWarning, match="skipping") as caught:
        cached = cache_photos(listed(photos), tmp_path / "cache", 64)
    assert [str(warning.message).split()[1] for warning in caught] == ["corrupt.png:", "small.png:"]
    pixels = {entry.name: np.load(entry.path) for entry in cached}
    assert_array_equal(pixels["grey.png"], photo[:80, :80, :1].repeat(3, -1))
    assert_array_equal(pixels["rgba.png"], photo[:80, :80])


def test_crops_depend_only_on_the_seed_step_and_member_and_need_no_second_decode(photos, tmp_path):
    cache_photos(listed(photos), tmp_path, 32)
    cached = cache_photos([entry._replace(load=pytest.fail) for entry in listed(photos)], tmp_path, 32)
    whole = np.stack(list(batches(cached, 32, 0, range(5), range(4))))
    assert_array_equal(list(batches(cached, 32, 0, range(3, 5), range(2, 4))), whole[3:, 2:])
    assert len({crop.tobytes() for crop in whole.reshape(20, -1)}) == 20
    assert (next(batches(cached, 32, 1, range(1), range(4))) != whole[0]).any()


def test_a_pipeline_closes_its_files_at_its_end_and_when_it_is_left_early(photos, tmp_path):
    def open_photos():
        return sum(file.path.startswith(str(tmp_path.resolve())) for file in psutil.Process().open_files())

    cached = cache_photos(listed(photos), tmp_path / "cache", 32)
    list(batches(cached, 32, 0, range(3), range(8)))
    assert open_photos() == 0
    crops = batches(cached, 32, 0, range(1000), range(8))
    next(crops)
    assert open_photos() >= 2
    crops.close()
    deadline = time.monotonic() + 10  # For a batch that is being prefetched.
    while open_photos():
        assert time.monotonic() < deadline


def test_each_of_hundreds_of_photos_is_opened_once(tmp_path, monkeypatch):
    opened = []
    monkeypatch.setattr(Cached, "pixels", lambda photo: opened.append(photo.name) or np.zeros((8, 8, 3), np.uint8))
    list(batches([Cached(str(i), tmp_path) for i in range(400)], 8, 0, range(1), range(3000)))
    assert len(opened) == len(set(opened)) > 390


@pytest.mark.parametrize("shrink_share", [0, 1])
def test_a_16_bit_photo_keeps_its_fine_levels_and_an_8_bit_one_its_size(tmp_path, photo, shrink_share):
    (tmp_path / "photos").mkdir()
    ramp = np.uint16(30_000 + np.indices((64, 64, 3))[1])  # Less than one 8-bit level.
    tifffile.imwrite(tmp_path / "photos/a.tif", ramp)
    Image.fromarray(photo[:64, :64]).save(tmp_path / "photos/b.png")
    fine, coarse = cache_photos(listed(tmp_path / "photos"), tmp_path / "cache", 32)
    assert_array_equal(fine.pixels(), ramp)
    assert_array_equal(coarse.pixels(), photo[:64, :64], strict=True)
    ((crop,),) = batches([fine], 32, 0, range(1), range(1), shrink_share=shrink_share)
    assert len(np.unique(crop)) >= 31
    assert 30_000 <= crop.min() < crop.max() < 30_064
