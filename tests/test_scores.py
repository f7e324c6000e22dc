"""The shipped models' scores on a few fixed pictures, and their recipes' losses on one fixed batch.

`scores.json` holds them, so that any change shows in review. `python tests/test_scores.py` writes it again.
Scores are gains in dB over the input, or over its bicubic enlargement. They are taken in float32, since the rounding
of 8-bit integers depends on the processor.
"""

import json
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
import reference
from made import jpeg, lettering, observed, trail
from PIL import Image
from scipy import ndimage
from skimage import data

import udke_jax as udke
from udke_jax.model.store import shipped_names

TABLE = Path(__file__).with_name("scores.json")
PORTRAIT = data.astronaut()[10:250, 110:350]
SHAKE = trail(21)


def gain(result, baseline, truth):
    inner = np.s_[16:-16, 16:-16]
    return reference.psnr(result[inner], truth[inner] / 255) - reference.psnr(baseline[inner] / 255, truth[inner] / 255)


def resized(pixels, side, method="bicubic"):
    return np.asarray(Image.fromarray(pixels).resize((side, side), Image.Resampling[method.upper()]))


def blurred(name, known=False):
    scale = int(name[-1])
    kernel = reference.gaussian(11, 0.6 * scale + 0.5, 0.4 * scale)
    low = observed(PORTRAIT, scale, kernel, 2.55)
    result = udke.upscale(low, scale, kernel=kernel if known else None, align="corner", model=name, precision="float32")
    places = np.indices(PORTRAIT.shape) / np.reshape([scale, scale, 1], (3, 1, 1, 1))
    return gain(result.image, ndimage.map_coordinates(1.0 * low, places, mode="nearest"), PORTRAIT)


def shrunk(truth, method="bicubic", quality=None, named=False):
    low = resized(truth, 120, method)
    low = jpeg(low, quality) if quality else low
    result = udke.upscale(low, kernel=method if named else None, precision="float32")
    return gain(result.image, resized(low, 240), truth)


def shaken(truth, gamma=1, known=False):
    light = ndimage.correlate((truth / 255) ** gamma, SHAKE[..., None])
    levels = 255 * light ** (1 / gamma) + np.random.default_rng(0).normal(0, 1.5, light.shape)
    picture = np.uint8(levels.round().clip(0, 255))
    return gain(udke.deblur(picture, kernel=SHAKE if known else None).image, picture, truth)


def loss(recipe, model):
    config = udke.load_config(recipe)
    config.train.window = min(config.train.window, 48)
    crops = np.stack([PORTRAIT[:96, :96], PORTRAIT[80:176, 70:166]])

    @jax.jit
    def of(model):
        return udke.loss(model, udke.simulate(jax.random.key(1), crops, config), config)[0]

    return float(of(udke.load_model(model)))


GRATING = np.uint8(128 + 100 * np.sin(np.tensordot([0.2, 0.45], np.indices((240, 240)), 1)))
ENLARGING = [name for name in shipped_names() if name != "deblur"]
GAINS = {
    **{f"{name}, blurred": partial(blurred, name) for name in ENLARGING},
    **{f"{name}, given the kernel": partial(blurred, name, known=True) for name in ENLARGING},
    "compact_x2, shrunk": partial(shrunk, PORTRAIT),
    "compact_x2, shrunk by a named filter": partial(shrunk, PORTRAIT, named=True),
    "compact_x2, JPEG 70": partial(shrunk, PORTRAIT, quality=70),
    "compact_x2, lettering": partial(shrunk, lettering(240, 24), "box"),
    "compact_x2, soft bricks": partial(shrunk, data.brick()[:240, :240]),
    "compact_x2, gravel": partial(shrunk, data.gravel()[:240, :240]),
    "compact_x2, a grating": partial(shrunk, GRATING, "box"),
    "deblur, grey levels": partial(shaken, PORTRAIT),
    "deblur, light": partial(shaken, PORTRAIT, 2.2),
    "deblur, light, given the kernel": partial(shaken, PORTRAIT, 2.2, known=True),
    "deblur, a page": partial(shaken, lettering(240), 2.2),
}
LOSSES = {
    "compact_x2": partial(loss, "compact_x2", "compact_x2"),
    "paper_small_x2": partial(loss, "paper_small_x2", "paper_small_x2"),
    **{recipe: partial(loss, recipe, "deblur") for recipe in ("deblur_estimator", "deblur", "deblur_judge")},
}


def marked(name):
    """The other models' programs take long to compile, and no quick test shares them."""
    return pytest.param(name, marks=() if name.startswith(("compact_x2", "deblur")) else pytest.mark.long)


@pytest.fixture(scope="module")
def table():
    return json.loads(TABLE.read_text())


@pytest.mark.parametrize("name", [marked(name) for name in GAINS])
def test_a_shipped_model_has_its_score(table, name):
    assert GAINS[name]() == pytest.approx(table["gains"][name], abs=0.05)


@pytest.mark.long
@pytest.mark.parametrize("recipe", LOSSES)
def test_a_recipe_has_its_loss(table, recipe):
    assert LOSSES[recipe]() == pytest.approx(table["losses"][recipe], rel=2e-3)


def test_every_score_beats_its_baseline_and_the_true_kernel_never_hurts(table):
    gains = table["gains"]
    assert min(gains.values()) > 0
    assert all(gains[f"{name}, given the kernel"] > gains[f"{name}, blurred"] for name in ENLARGING)
    assert gains["deblur, light, given the kernel"] > gains["deblur, light"]


if __name__ == "__main__":
    found = {
        "gains": {name: round(float(measure()), 2) for name, measure in GAINS.items()},
        "losses": {name: float(f"{measure():.5g}") for name, measure in LOSSES.items()},
    }
    TABLE.write_text(json.dumps(found, indent=1) + "\n")
