import json

import jax
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage
from skimage import data

import udke_jax
from udke_jax.data.pipeline import Pairs, pair_batches
from udke_jax.imagefiles.picture import to_float
from udke_jax.kernels.ops import ellipse
from udke_jax.resampling import shift
from udke_jax.training import dataset, pairs, step
from udke_jax.training.config import phases_of

SIGMAS = (1.4, 0.8)


def degraded(truth, offset=0.5):
    blurred = ndimage.gaussian_filter(truth, (*SIGMAS, 0))
    return ndimage.shift(blurred, (-offset, -offset, 0), mode="nearest")[::2, ::2].clip(0, 1)


@pytest.fixture(scope="module")
def scenes():
    pictures = data.astronaut(), data.coffee(), data.chelsea(), data.immunohistochemistry()
    return [picture[100:260, 130:290] / 255 * 0.8 + 0.1 for picture in pictures] + [pictures[0][330:490, 300:460] / 255]


@pytest.fixture
def config(scenes, tmp_path):
    for side in ("lr", "hr"):
        (tmp_path / "pairs" / side).mkdir(parents=True)
    for name, scene in enumerate(scenes):
        for side, picture in (("lr", degraded(scene)), ("hr", scene)):
            tifffile.imwrite(tmp_path / f"pairs/{side}/{name}.tif", np.rint(65535 * picture).astype(np.uint16))
    config = udke_jax.load_config("smoke")
    config.model.kernel_size = 9
    config.data.pairs = str(tmp_path / "pairs")
    return config


def gather(config, tmp_path, name, kept=None):
    return dataset.gather(config, 64, tmp_path / "cache", tmp_path / name, kept and tmp_path / kept)


@pytest.mark.parametrize("offset", [0.5, 0, -0.5, 1.3])
def test_a_pair_on_any_grid_and_of_another_exposure_comes_out_as_the_plain_one(scenes, offset):
    exposed = scenes[0] * [0.7, 0.8, 0.9] + 0.04
    pair = Pairs(*pairs.prepared(scenes[0], degraded(exposed, offset), 2, 9)[0])
    expected = ndimage.shift(exposed, (0.5 - offset, 0.5 - offset, 0), order=5)
    assert 255 * (to_float(pair.truth) - expected)[8:-8, 8:-8].std() < 1.5
    assert ellipse(pair.kernel)[:2] == pytest.approx(SIGMAS, abs=0.12)


def test_every_turn_of_a_crop_keeps_its_grid_its_kernel_and_its_depth(config, tmp_path):
    found = gather(config, tmp_path, "first").pairs
    (batch,) = pair_batches(found, 64, 2, 0, range(1), range(24))
    explained = udke_jax.degrade(shift(batch.truth, (-0.5, -0.5)), batch.kernel, 2)
    assert (255 * np.asarray(explained - batch.low)[:, 6:-6, 6:-6].std((1, 2, 3)) < 0.7).all()
    assert {round(ellipse(kernel)[2] / 90) % 2 for kernel in batch.kernel} == {0, 1}
    assert np.abs(255 * batch.low - np.rint(255 * batch.low)).mean() > 0.2


def test_a_mismatch_is_named_and_a_held_back_pair_stays_so_under_another_name(config, tmp_path):
    first = gather(config, tmp_path, "first")
    (held,) = first.left_out
    for side in ("lr", "hr"):
        (tmp_path / f"pairs/{side}/{held.name[-1]}.tif").rename(tmp_path / f"pairs/{side}/renamed.tif")
    wrong = tmp_path / f"pairs/lr/{first.pairs[0].name[-1]}.tif"
    tifffile.imwrite(wrong, tifffile.imread(wrong)[::-1])
    with pytest.warns(UserWarning, match=f"leaving out the pair {first.pairs[0].name}: .*do not match"):
        resumed = gather(config, tmp_path, "second", kept="first")
    assert [pair.name for pair in resumed.left_out] == ["pairs/renamed"]
    assert resumed.pairs == first.pairs[1:]


@pytest.mark.usefixtures("inner_function")
def test_the_stated_share_of_examples_is_real(config, photos):
    config.data.update(folders=str(photos), pair_share=0.25)
    config.train.patch = 24
    phase = phases_of(config, 1)[-1]
    side = step.crop_side(phase, config.camera)
    shapes = (24, 24, 3), (12, 12, 3), (9, 9), (), ()
    real = Pairs(*(np.full((400, *shape), 7, np.float32) for shape in shapes))
    batch = step.Batch(np.zeros((400, side, side, 3), np.float32), np.arange(400), None, real)
    examples = jax.jit(lambda: step._examples(config, phase, batch, np.zeros((0, 9, 9)), jax.random.key(0), 0))()
    chosen = np.asarray(examples.y[:, 0, 0, 0] == 7)
    assert chosen.mean() == pytest.approx(0.25, abs=0.06)
    for field in (examples.x[:, 0, 0, 0], examples.kernel[:, 0, 0], examples.noise):
        np.testing.assert_array_equal(np.isclose(field, 7), chosen)


def test_sharp_photos_are_not_taken_for_pairs(config, photos, tmp_path):
    config.data.pairs = str(photos)
    with pytest.raises(ValueError, match="holds no x2 pairs"):
        gather(config, tmp_path, "first")


@pytest.mark.long
def test_a_run_on_pairs_learns_and_validates_on_a_held_back_one(config, tmp_path):
    config.train.steps = config.save_every = 40
    config.log_every = 10
    udke_jax.train(config, tmp_path / "run")
    rows = [json.loads(line) for line in (tmp_path / "run/metrics.jsonl").read_text().splitlines()]
    losses = [row["loss"] for row in rows if "loss" in row]
    assert losses[-1] < losses[0]
    assert "val_psnr" in rows[-1]
    (low,) = (tmp_path / "run/validation/lr").iterdir()
    assert Image.open(low).size == (80, 80)
    assert not list((tmp_path / "run").glob("cache/*.npy"))
