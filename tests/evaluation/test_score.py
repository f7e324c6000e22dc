import numpy as np
import pytest
import reference
from PIL import Image
from scipy import ndimage

from udke_jax import evaluate, load_model, upscale
from udke_jax.data.sources import Photo
from udke_jax.evaluation import cases
from udke_jax.evaluation.protocols import PROTOCOLS
from udke_jax.evaluation.score import Scorer
from udke_jax.photo import pipeline


@pytest.mark.parametrize("name", ["camera", "fkp", "bicubic"])
def test_the_scored_picture_fits_the_truth_better_than_any_shifted_one(photo, name):
    listed = [Photo("a", "", lambda: photo[330:426, 100:208] / 255)]
    made, seen = cases.degraded_set("set", listed, cases.Recipe(PROTOCOLS[name], 2), [0]), []
    scorer = Scorer({"model": load_model("compact_x2")}, ("true-kernel",))
    list(scorer.score_set(made, lambda case, truth, low, outputs: seen.append((truth, outputs))))
    ((truth, outputs),) = seen
    for output in outputs.values():
        moved = [ndimage.shift(output.image, (d, d, 0), order=5, mode="nearest") for d in (0, -0.4, 0.4)]
        assert np.argmax([reference.psnr(image[6:-6, 6:-6], truth[6:-6, 6:-6]) for image in moved]) == 0


def test_a_picture_is_timed_again_only_if_its_run_compiled(photo, monkeypatch):
    runs, run = [], pipeline.run
    monkeypatch.setattr(pipeline, "run", lambda *given: runs.append(given) or run(*given))
    listed = [Photo(name, "", lambda: photo[:34, :38] / 255) for name in "abc"]
    made = cases.degraded_set("set", listed, cases.Recipe(PROTOCOLS["paper"], 2), [0])
    assert [len(runs) for _ in Scorer({"model": load_model("paper_small_x2")}, ()).score_set(made)] == [2, 3, 4]


def test_with_estimated_noise_the_scored_picture_is_that_of_upscale(photo, tmp_path):
    grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 20, (96, 96, 3)), (0.8, 0.8, 0))
    low = np.uint8((photo[60:156, 180:276] + grain).clip(0, 255))
    (tmp_path / "lr").mkdir()
    Image.fromarray(low).save(tmp_path / "lr/a.png")
    options = {"output": tmp_path / "out", "save_images": True, "figures": 0}
    evaluate("compact_x2", lr=tmp_path / "lr", noise=0, estimate_noise=True, **options)
    (saved,) = tmp_path.glob("out/images/*/a.png")
    assert np.abs(np.asarray(Image.open(saved), int) - 255 * upscale(low, 2, precision="float32").image).max() < 0.51
