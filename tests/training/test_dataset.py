import json
import shutil

import numpy as np
import pytest
from PIL import Image, ImageOps
from skimage import data

from udke_jax import load_config
from udke_jax.data.generated import pattern
from udke_jax.storage import versioned
from udke_jax.training.config import base_config
from udke_jax.training.dataset import gather
from udke_jax.training.workdir import FORMAT, VERSION


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "photos").mkdir()
    add(folder, range(8))
    return folder


def add(folder, numbers):
    for number in numbers:
        Image.fromarray(np.uint8(255 * pattern(number, 96))).save(folder / f"{number}.png")


def gathered(folder, name, kept=None, wrap=False):
    config = base_config()
    config.data.folders, config.camera.wrap = str(folder), wrap
    return gather(config, 32, folder.parent / "cache", folder.parent / name, kept)


def names(photos):
    return {photo.name for photo in photos}


@pytest.mark.parametrize("wrap", [False, True])
def test_held_back_photos_stay_so_when_others_are_added_and_they_are_renamed(folder, wrap):
    held = names(gathered(folder, "first", wrap=wrap).left_out)
    add(folder, range(8, 24))
    (folder / (old := min(held))).rename(folder / "renamed.png")
    resumed = gathered(folder, "second", folder.parent / "first", wrap)
    assert names(resumed.left_out) == held - {old} | {"renamed.png"}
    assert len(resumed.photos) == 22


def test_no_other_picture_of_a_held_back_scene_is_trained_on(tmp_path, photo):
    (folder := tmp_path / "photos").mkdir()
    scenes = {"astronaut": photo, "coffee": data.coffee(), "cat": data.chelsea(), "rocket": data.rocket()}
    for name, pixels in scenes.items():
        Image.fromarray(pixels).save(folder / f"{name}.png")
    (held,) = gathered(folder, "first").left_out
    scene = Image.open(folder / held.name)
    width, height = scene.size
    twins = {
        "copy.png": scene,
        "small.jpg": scene.resize((width // 3, height // 3)),
        "mirrored.png": ImageOps.mirror(scene),
        "turned.png": scene.rotate(90, expand=True),
        "grey and dark.png": scene.convert("L").point(lambda v: 200 * (v / 255) ** 1.5),
        "cropped.png": scene.crop((width // 5, height // 10, width * 9 // 10, height * 3 // 4)),
    }
    for name, twin in twins.items():
        twin.save(folder / name)
    with pytest.warns(UserWarning, match="the same scenes are held back"):
        resumed = gathered(folder, "second", tmp_path / "first")
    assert names(resumed.left_out) == {held.name, *twins}
    assert len(resumed.photos) == 3


@pytest.mark.parametrize("run", ["runs/a", "."])
def test_the_validation_set_of_a_workdir_among_the_photos_is_no_photo(folder, run):
    first = gathered(folder, "first")
    shutil.copytree(folder.parent / "first", folder / run / "validation")
    (folder / run / "config.json").write_text(json.dumps(versioned.stamp(FORMAT, VERSION, {"config": {}})))
    again = gathered(folder, "second")
    assert names(again.photos + again.left_out) == names(first.photos + first.left_out)


@pytest.mark.parametrize(
    ("high", "low"),
    [("hr/{}", "lr/{}"), ("set/HR/{}", "set/LR_bicubic/X2/{}x2"), ("target/{}", "input/{}"), ("{}_HR", "{}_LR2")],
)
def test_of_pairs_only_the_sharp_side_is_trained_on(folder, high, low):
    for path in list(folder.iterdir()):
        for form, side in ((high, 96), (low, 48)):
            (target := folder / f"{form.format(f'p{path.stem}')}.png").parent.mkdir(parents=True, exist_ok=True)
            Image.open(path).resize((side, side)).save(target)
        path.unlink()
    with pytest.warns(UserWarning, match="only its HR pictures"):
        found = gathered(folder, "first")
    assert [len(photo.pixels()) for photo in found.photos + found.left_out] == [96] * 8


def test_validation_draws_its_kernels_from_the_configs_families(folder):
    config = base_config()
    config.data.folders = str(folder)
    config.camera.families.update(gaussian=0.0, mixture=0.0, defocus=0.0, shake=0.0)
    found = gather(config, 32, folder.parent / "cache", folder.parent / "set", None).validation
    for case in found.cases:  # Of the families, only a resizer's filter is separable.
        assert np.linalg.svd(case.kernel)[1][1] < 1e-5


def test_deblurring_is_validated_on_blurred_pictures_alone(folder):
    config = load_config("deblur")
    config.data.update(folders=str(folder), synthetic=0, screens=0, pages=0, facades=0)
    config.camera.families.resize = 100.0
    found = gather(config, 32, folder.parent / "cache", folder.parent / "set", None).validation
    assert max(case.kernel.max() for case in found.cases) < 0.9
