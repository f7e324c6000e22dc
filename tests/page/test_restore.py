"""One run, with a resizer in place of the model."""

import io

import pytest
from PIL import Image

from udke_jax.model.store import load_model
from udke_jax.page import restore
from udke_jax.page.worker import Order
from udke_jax.photo import files


@pytest.fixture
def run(tmp_path, monkeypatch):
    def upscale_file(source, kind, options, progress, nodata, frames):
        run.options = options
        image, content = Image.open(source.file), io.BytesIO()
        x, y, w, h = options.framing.box(image.height, image.width)
        image.resize((2 * w, 2 * h), box=(x, y, x + w, y + h)).save(content, "PNG")
        facts = {"width": 2 * w, "height": 2 * h, "scale": 2, "kernel": [[1.0]], "noise": 0, "noise_estimated": True}
        return files.Enlarged(content.getvalue(), {}, facts | {"notes": []} | run.facts)

    def run(settings, size=(40, 30), models=None, **facts):
        run.facts = facts
        Image.new("RGB", size).save(tmp_path / "upload", "PNG")
        order = Order(tmp_path / "upload", "a.png", tmp_path, settings, "", whole=True)
        return restore.restore(order, models or {"automatic": None}, [], lambda **_: None)["whole"]

    monkeypatch.setattr(files, "upscale_file", upscale_file)
    return run


def test_of_a_huge_result_only_the_region_is_shown(run, tmp_path, monkeypatch):
    monkeypatch.setattr(restore, "LARGEST_SHOWN", 10**6)
    result = run("model=automatic&scale=2", (801, 601))
    assert (result["cropped"], " ".join(result["command"])) == (True, "udke upscale a.png -o a_x2.png --scale 2")
    sizes = [Image.open(tmp_path / name).size for name in ("result", "before.png", "after.png")]
    assert sizes == [(1602, 1202), (576, 384), (576, 384)]


def test_deblurring_takes_the_model_that_was_served(run):
    mine = load_model("deblur")
    mine.mark = "mine"
    result = run("model=mine.safetensors", models={"mine.safetensors": mine})
    assert run.options.model.mark == "mine"
    assert " ".join(result["command"]) == "udke deblur a.png -o a_deblurred.png --model mine.safetensors"


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("model=deblur", "this server has no model deblur"),
        ("model=automatic&scale=9", "unsupported scale 9"),
        ("model=automatic&noise=nan", "noise is nan"),
        ("model=automatic&kernel=kernel.npy", "no kernel is named"),
    ],
)
def test_bad_settings_are_named(run, settings, cause):
    with pytest.raises(ValueError, match=cause):
        run(settings)


def test_pages_that_fared_differently_are_counted(run):
    first, second = run("model=automatic", pages=[{"outcome": "deblurred"}, *[{"outcome": "failed"}] * 2])["outcome"]
    assert first == "Deblurred: the blur was removed. (1 of 3 pages)"
    assert second.startswith("Not deblurred")
    assert second.endswith("(2 of 3 pages)")


def test_notes_name_no_flag(run):
    notes = run("model=automatic", notes=["the GPS location is left out; --metadata all keeps it"])["notes"]
    assert notes == [
        "the GPS location is left out; the command can keep it",
    ]
