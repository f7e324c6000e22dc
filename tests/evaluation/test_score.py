import numpy as np
import pytest
import reference
from scipy import ndimage

from udke_jax import load_model
from udke_jax.data.sources import Photo
from udke_jax.evaluation import cases, score
from udke_jax.evaluation.protocols import PROTOCOLS
from udke_jax.evaluation.score import Scorer
from udke_jax.model import export_cache


@pytest.mark.parametrize("name", ["camera", "fkp", "bicubic"])
def test_the_scored_picture_fits_the_truth_better_than_any_shifted_one(photo, name):
    listed = [Photo("a", "", lambda: photo[330:426, 100:208] / 255)]
    made, seen = cases.degraded_set("set", listed, cases.Recipe(PROTOCOLS[name], 2), [0]), []
    scorer = Scorer(load_model("compact_x2"), ("true-kernel",))
    list(scorer.score_set(made, lambda case, truth, low, outputs: seen.append((truth, outputs))))
    ((truth, outputs),) = seen
    for output in outputs.values():
        moved = [ndimage.shift(output.image, (d, d, 0), order=5, mode="nearest") for d in (0, -0.4, 0.4)]
        assert np.argmax([reference.psnr(image[6:-6, 6:-6], truth[6:-6, 6:-6]) for image in moved]) == 0


def test_a_picture_is_timed_again_only_if_its_run_compiled(photo, monkeypatch):
    runs, measure = [], score.measure
    monkeypatch.setattr(score, "measure", lambda *given: runs.append(given) or measure(*given))
    monkeypatch.setattr(export_cache, "_programs", {})
    listed = [Photo(name, "", lambda: photo[:32, :32] / 255) for name in "abc"]
    made = cases.degraded_set("set", listed, cases.Recipe(PROTOCOLS["paper"], 2), [0])
    assert [len(runs) for _ in Scorer(load_model("paper_small_x2"), ()).score_set(made)] == [2, 3, 4]
