import numpy as np
import pytest
import reference
from scipy import ndimage

from udke_jax import load_model
from udke_jax.data.sources import Photo
from udke_jax.evaluation import cases
from udke_jax.evaluation.protocols import PROTOCOLS
from udke_jax.evaluation.score import Scorer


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
