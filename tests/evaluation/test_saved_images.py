import numpy as np
import pytest
import tiny
from PIL import Image

from udke_jax import create_model, evaluate


@pytest.fixture
def run(tmp_path, photos, quick_compile):
    def run(**options):
        return evaluate(create_model(tiny.SCALED), photos, "paper", output=tmp_path / "out", figures=0, **options)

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
    (tmp_path / "out/images/photos/mine.png").rename(tmp_path / "out/images/photos/a.png")
    with pytest.raises(FileExistsError, match=r"a\.png is in the way"):
        run(save_images=True, overwrite=True)
