"""The same pictures, stored in several ways, through the commands that read sets."""

import numpy as np
import pytest
import reference
import tifffile
from numpy.testing import assert_allclose
from PIL import Image

import udke_jax
from udke_jax.imagefiles.picture import to_float
from udke_jax.training.config import base_config
from udke_jax.training.dataset import gather

FORMS = {  # How each is stored, and the range that must be given for it.
    "16 bits": (lambda v: np.uint16(v) * 257, None),
    "floats": (lambda v: np.float32(v / 255), None),
    "floats to 255": (np.float32, None),
    "12 bits in 16": (lambda v: np.uint16(np.rint(v * (4095 / 255))), "4095"),
    "signed": (lambda v: np.int16(v) * 10 - 1000, "-1000,1550"),
    "tiny floats": (lambda v: np.float32(v * 1e-9), "255e-9"),
}


@pytest.fixture
def store(tmp_path, photo):
    def write(name, form):
        (folder := tmp_path / name).mkdir()
        for index, top in enumerate((40, 200, 330)):
            tifffile.imwrite(folder / f"{index}.tif", form(photo[top : top + 72, 160:232, 1]))
        return folder

    return write


def score(folder, **options):
    return udke_jax.evaluate(None, folder, "bicubic", baselines=["bicubic"], **options)[0]["psnr_rgb"]


@pytest.mark.parametrize("name", FORMS)
def test_a_set_means_the_same_however_it_is_stored_or_is_refused(udke, store, tmp_path, name):
    form, given = FORMS[name]
    plain, deep = store("plain", np.uint8), store("deep", form)
    assert score(deep, value_range=given) == pytest.approx(score(plain), abs=0.02)

    flags = ("degrade", "--data", deep, "--protocol", "bicubic", "-o", tmp_path / "set")
    config = base_config()
    config.data.folders = str(deep)
    if given:
        assert "--range=WHITE" in udke(*flags)[2]
        with pytest.raises(ValueError, match=r"--config\.data\.range=WHITE"):
            gather(config, 32, tmp_path / "cache", tmp_path / "unused", None)
    status, out, _ = udke(*flags, *[f"--range={given}"] * bool(given))
    assert status == 0
    assert "; range " in out
    config.data.range = given or ""
    data = gather(config, 32, tmp_path / "cache", tmp_path / "validation", None)
    for entry in data.photos:
        assert_allclose(np.rint(255 * to_float(entry.pixels()[..., 0])), tifffile.imread(plain / entry.name))
    assert "range" in data.description


def test_a_dark_16_bit_photo_stays_dark(udke, store, tmp_path, photo):
    folder = store("deep", FORMS["16 bits"][0])
    tifffile.imwrite(folder / "dark.tif", dark := np.uint16(photo[:72, :72, 1]) * 16)
    assert udke("degrade", "--data", folder, "--protocol", "bicubic", "-o", tmp_path / "set")[0] == 0
    assert_allclose(Image.open(tmp_path / "set/hr/dark.png"), dark)


def test_a_grey_set_gets_grey_noise_and_is_scored_on_its_grey_values(udke, store, tmp_path):
    flags = ("--protocol", "bicubic", "--noise", 7.65, "-o", tmp_path / "set")
    assert udke("degrade", "--data", store("grey", np.uint8), *flags)[0] == 0
    assert {Image.open(path).mode for path in (tmp_path / "set").glob("?r/*.png")} == {"L"}
    scores = []
    for path in (tmp_path / "set/lr").iterdir():
        large = Image.open(path).convert("F").resize((72, 72), Image.Resampling.BICUBIC)
        scores.append(
            reference.psnr(np.asarray(large) / 255, np.asarray(Image.open(tmp_path / "set/hr" / path.name)) / 255)
        )
    (row,) = udke_jax.evaluate(None, tmp_path / "set", baselines=["bicubic"])
    assert row["psnr_rgb"] == pytest.approx(np.mean(scores), abs=0.05)
    assert row["psnr_y"] - row["psnr_rgb"] == pytest.approx(20 * np.log10(255 / 219), abs=1e-3)


def test_both_sides_of_pairs_and_other_methods_results_share_the_range(store, tmp_path):
    (tmp_path / "pairs/lr").mkdir(parents=True)
    truths, rival = store("pairs/hr", FORMS["12 bits in 16"][0]), store("rival", lambda v: np.uint8(v) ^ 1)
    for path in truths.iterdir():
        tifffile.imwrite(tmp_path / "pairs/lr" / path.name, tifffile.imread(path)[::2, ::2])
    with pytest.raises(ValueError, match="4095 if they hold 12-bit data"):
        udke_jax.evaluate(None, tmp_path / "pairs", results=rival)
    rows = udke_jax.evaluate(None, tmp_path / "pairs", results=rival, value_range=4095, align="corner")
    assert rows[1]["psnr_rgb"] == pytest.approx(20 * np.log10(255), abs=0.05)
