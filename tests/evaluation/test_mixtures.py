import pytest
from PIL import Image

BICUBIC = ("--protocol", "bicubic")


@pytest.mark.parametrize(
    "patterns",
    [
        {"big/{w}.png": 1, "small/{w}.png": 2},
        {"{w}.png": 1, "{w}x4.png": 4},
        {"{w}.png": 1, "{w}_LR.png": 2},
        {"A/{w}.png": 1, "B/{n}.jpg": 3},
    ],
)
def test_pictures_at_two_sizes_are_refused_whatever_they_are_called(build, bicubic, patterns):
    folder = build(patterns)
    results, said = bicubic("--data", folder, *BICUBIC, status=1)
    assert results is None
    assert "looks like LR and HR together" in said
    results, said = bicubic("--hr", folder, *BICUBIC)
    assert results["summary"][0]["images"] == 6
    assert "looks like LR and HR together" in said


def test_one_small_copy_among_many_photos_gets_a_warning(build, bicubic):
    folder = build({"a{n}.png": 1, "b{n}.png": 1})
    Image.open(folder / "a1.png").reduce(2).save(folder / "a1_preview.png")
    results, said = bicubic("--data", folder, *BICUBIC)
    assert results["summary"][0]["images"] == 7
    assert "a1_preview.png is a smaller copy of a1.png" in said


def test_other_photos_of_half_the_size_and_folders_called_low_and_high_are_truths(build, bicubic, photo):
    folder = build({"high/{w}.png": 1})
    (folder / "low").mkdir()
    Image.fromarray(photo[200:248, 200:254]).save(folder / "low/dusk.png")
    results, said = bicubic("--data", folder, *BICUBIC)
    assert results["summary"][0]["images"] == 4
    assert "warning" not in said


def test_an_lr_folder_taken_for_truths_gets_a_warning(build, bicubic):
    folder = build({"LR_bicubic/X2/{w}x2.png": 2}) / "LR_bicubic/X2"
    assert "is named like an LR picture" in bicubic("--data", folder, *BICUBIC)[1]
