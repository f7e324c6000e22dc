import numpy as np
import pytest
import tiny
from PIL import Image

from udke_jax import evaluate
from udke_jax.model.weights import build


@pytest.fixture
def run(tmp_path, photos):
    def run(**options):
        return evaluate(build(tiny.SCALED), photos, "paper", output=tmp_path / "out", figures=0, **options)

    return run


def test_saved_pictures_score_as_the_model_did(run, tmp_path, photos):
    ours = run(save_images=True)[-1]
    (again,) = evaluate(None, photos, "paper", results=tmp_path / "out/images/photos", baselines=[])
    assert again["psnr_rgb"] == pytest.approx(ours["psnr_rgb"], abs=0.02)
    assert np.load(tmp_path / "out/kernels/photos/b.npy").shape == (7, 7)


def test_a_new_report_replaces_only_the_pictures_of_the_last(run, tmp_path):
    run(save_images=True)
    Image.new("L", (4, 4)).save(tmp_path / "out/images/photos/mine.png")
    run(save_images=True, noise=[0, 2.55], every=2, overwrite=True)
    kept = {path.relative_to(tmp_path / "out/images/photos").as_posix() for path in tmp_path.glob("out/**/*.png")}
    assert kept == {"mine.png", *(f"noise_{level}/{name}.png" for level in (0, 2.55) for name in "ac")}


def test_a_new_report_keeps_its_inputs_and_none_of_the_last_figures(run, tmp_path, photos):
    out, options = tmp_path / "out", {"output": tmp_path / "out", "baselines": ["bicubic"], "overwrite": True}
    evaluate(build(tiny.SCALED), photos, "paper", save_images=True, **options)
    before = {path: path.read_bytes() for path in out.glob("images/photos/*")}
    assert len(before) == len(list(out.glob("figures/*"))) == 3
    evaluate(None, photos, "paper", results=out / "images/photos", figures=1, **options)
    assert {path: path.read_bytes() for path in out.glob("images/photos/*")} == before
    assert [path.name for path in out.glob("figures/*")] == ["set1_case1.png"]
    with pytest.raises(ValueError, match="inside the input"):
        run(results=out / "images/photos", save_images=True, overwrite=True)
    assert (out / "results.json").exists()
