import pytest
from PIL import Image, ImageFilter

BICUBIC = ("--protocol", "bicubic")


@pytest.mark.parametrize("flag", ["--data", "--hr"])
@pytest.mark.parametrize("patterns", [{"big/{w}.png": 1, "small/{w}.png": 2}, {"A/{w}.png": 1, "B/{n}.jpg": 3}])
def test_pictures_at_two_sizes_are_refused_whatever_they_are_called(build, bicubic, patterns, flag):
    results, said = bicubic(flag, build(patterns), *BICUBIC, status=1)
    assert results is None
    assert "looks like LR and HR together" in said


def test_sharp_and_blurred_pictures_are_refused_whatever_they_are_called(build, bicubic):
    folder = build({"A/{w}.png": 1, "B/{n}.png": 1})
    assert bicubic("--data", folder, *BICUBIC)[0]["summary"][0]["images"] == 6
    for path in (folder / "B").iterdir():
        Image.open(path).filter(ImageFilter.GaussianBlur(1.5)).save(path)
    assert "show one scene, and one of them is degraded" in bicubic("--data", folder, *BICUBIC, status=1)[1]


def test_one_small_copy_among_many_photos_is_refused(build, bicubic):
    folder = build({"a{n}.png": 1})
    Image.open(folder / "a1.png").reduce(2).save(folder / "a1_preview.png")
    assert "a1_preview.png is a smaller copy of a1.png" in bicubic("--data", folder, *BICUBIC, status=1)[1]


@pytest.mark.parametrize("low", ["{w}x4.png", "{w}_LR.png", "lr/{w}.png"])
def test_only_the_truths_of_pairs_are_degraded_afresh(build, bicubic, low):
    folder = build({"hr/{w}.png" if "/" in low else "{w}.png": 1, low: 4})
    assert bicubic("--hr", folder, *BICUBIC)[0]["summary"][0]["images"] == 3


def test_other_photos_of_half_the_size_and_folders_called_low_and_high_are_truths(build, bicubic, photo):
    folder = build({"high/{w}.png": 1})
    (folder / "low").mkdir()
    Image.fromarray(photo[200:248, 200:254]).save(folder / "low/dusk.png")
    results, said = bicubic("--data", folder, *BICUBIC)
    assert results["summary"][0]["images"] == 4
    assert "warning" not in said


@pytest.mark.parametrize("name", ["LR_bicubic/X2/{w}x2.png", "val_blur/{w}.png", "photos/{w}_LR.png"])
def test_pictures_named_as_degraded_are_truths_only_if_the_user_says_so(build, bicubic, name):
    folder = (build({name: 2}) / name).parent
    assert "is named like a degraded picture" in bicubic("--data", folder, *BICUBIC, status=1)[1]
    assert bicubic("--hr", folder, *BICUBIC)[0]["summary"][0]["images"] == 3
