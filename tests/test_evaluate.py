import csv
import json
import runpy

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from PIL import Image
from scipy import ndimage
from skimage import color
from skimage.metrics import peak_signal_noise_ratio

from udke_jax import load_model
from udke_jax.cli import evaluate as command
from udke_jax.data.sources import Photo
from udke_jax.evaluation import cases, metrics, pairs, report
from udke_jax.evaluation.protocols import PROTOCOLS, observe
from udke_jax.evaluation.score import Scorer
from udke_jax.inference.resize import enlarge

MODEL = ("--model", "compact_x2")


@pytest.fixture
def evaluate(udke, tmp_path):
    def run(*flags, status=0):
        found, _, err = udke("evaluate", "-o", tmp_path / "out", "--overwrite", "--figures", 0, *flags)
        assert found == status, err
        return report.read(tmp_path / "out")

    return run


def means(results, key="psnr_rgb"):
    return {row["method"]: row.get(key) for row in results["summary"]}


def test_the_command_offers_every_protocol():
    assert tuple(PROTOCOLS) == command.PROTOCOLS


@pytest.mark.parametrize("scale", [2, 3, 4])
@pytest.mark.parametrize(
    ("name", "side"),
    [("camera", 0), ("paper", 0), ("fkp", -1), ("fkp-isotropic", -1), ("gaussian8", 1), ("bicubic", 1)],
)
def test_a_ramp_shows_each_protocols_grid(name, side, scale):
    ramp = np.indices((96, 96)).sum(0)[..., None].repeat(3, -1) / 255
    recipe = cases.Recipe(PROTOCOLS[name], scale, {"k": reference.gaussian(7, 1)} if side == 0 else None)
    kernel = next(iter(cases._kernels(recipe, 0, np.random.default_rng(3)).values()))[0]
    truth, low = observe(recipe.protocol, ramp, kernel, scale)
    middle = len(low) // 2
    # FKP's support cuts its shifted Gaussians off unevenly, which moves them a little.
    position = 255 * (low[middle, middle, 0] - truth[scale * middle, scale * middle, 0]) / 2
    assert position == pytest.approx(side * (scale - 1) / 2, abs=0.1 if side < 0 else 1e-6)
    inner = slice(24, -24)
    assert_allclose(
        enlarge(low, scale, recipe.protocol.offset(scale))[inner, inner], truth[inner, inner], atol=0.2 / 255
    )


@pytest.mark.parametrize("name", ["camera", "fkp", "gaussian8", "bicubic"])
def test_the_model_is_scored_on_each_protocols_grid(evaluate, photos, name):
    scores = means(evaluate(*MODEL, "--data", photos, "--protocol", name, "--every", 3))
    # Half a pixel off its grid, the model would fall well below bicubic.
    assert scores["model"] > scores["bicubic"] + 0.5
    assert scores["true-kernel"] > scores["bicubic"] + 1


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


def test_borders_and_shrinking_are_as_published(photo):
    scene, kernel = photo[:60, 200:272] / 255, np.arange(25.0).reshape(5, 5) / 300
    assert_allclose(observe(PROTOCOLS["paper"], scene, kernel, 3)[1], reference.degrade(scene, kernel, 3), atol=1e-12)
    shrunk = Image.fromarray(scene[..., 0].astype(np.float32)).resize((24, 20), Image.Resampling.BICUBIC)
    assert_allclose(
        observe(PROTOCOLS["bicubic"], scene, np.ones((1, 1)), 3)[1][2:-2, 2:-2, 0],
        np.asarray(shrunk)[2:-2, 2:-2],
        atol=1e-5,
    )


def test_scores_agree_with_scikit_image_and_with_wangs_formula(photo):
    truth = photo[:64, 200:280] / 255
    estimate = ndimage.gaussian_filter(truth, (1, 1, 0))
    scores = metrics.image_scores(estimate, truth, PROTOCOLS["fkp"], 2)
    a, b = (color.rgb2ycbcr(image)[2:-2, 2:-2, 0] for image in (estimate, truth))
    assert scores["psnr_y"] == pytest.approx(peak_signal_noise_ratio(b, a, data_range=255), abs=1e-4)
    assert scores["psnr_rgb"] == pytest.approx(peak_signal_noise_ratio(truth[2:-2, 2:-2], estimate[2:-2, 2:-2]))
    ma, mb, aa, bb, ab = (ndimage.gaussian_filter(v, 1.5, radius=5)[5:-5, 5:-5] for v in (a, b, a * a, b * b, a * b))
    c1, c2 = 2.55**2, 7.65**2
    ssim = (2 * ma * mb + c1) * (2 * (ab - ma * mb) + c2) / (ma**2 + mb**2 + c1) / (aa + bb - ma**2 - mb**2 + c2)
    assert scores["ssim_y"] == pytest.approx(ssim.mean(), abs=1e-5)


def test_kernel_psnr_is_over_the_true_support_and_lr_psnr_finds_a_perfect_fit(photo):
    true, scene = np.arange(25.0).reshape(5, 5) / 300, photo[:60, :60] / 255
    scores = metrics.kernel_scores(np.pad(true + 0.001, 3, constant_values=1), true, PROTOCOLS["camera"])
    assert scores == {"kernel_psnr": pytest.approx(60), "kernel_support": 5}
    assert metrics.kernel_scores(np.full((3, 3), 0.001), np.zeros((3, 3)), PROTOCOLS["paper"])["kernel_psnr"] == 100
    low = reference.degrade(scene, true, 3) + 0.01
    assert metrics.redegraded_psnr(scene, true, low, 3)["lr_psnr"] == pytest.approx(40, abs=1e-3)


@pytest.mark.parametrize("name", ["camera", "paper", "fkp"])
def test_cases_depend_on_the_seed_and_not_on_the_order(photo, name):
    listed = [Photo(letter, "", lambda: photo[:72, :72] / 255) for letter in "abc"]

    def lows(photos, seed):
        made = cases.degraded_set("set", photos, cases.Recipe(PROTOCOLS[name], 2, seed=seed), [2.55])
        return {case.name: case.load()[1].tobytes() for case in made.cases}

    assert lows(listed, 0) == lows(listed[::-1], 0)
    assert len({*lows(listed, 0).values(), *lows(listed, 1).values()}) == 6


def test_the_camera_protocol_agrees_with_the_independent_scorer(evaluate, shared):
    flags = ("--data", shared / "data/BSD100", "--every", 36, "--kernels", shared / "data/kernels/camera_x2")
    results = evaluate(*MODEL, *flags, "--noise", 2.55, "--baselines")
    scorer = runpy.run_path(str(shared / "score.py"))
    scenes, kernels = scorer["camera_set"](2)  # Every fourth image, so each ninth of these is one of ours.
    expected = scorer["score"](scenes[::9], kernels[:3], 2, 2.55)
    assert means(results)["model"] == pytest.approx(expected["image"], abs=0.01)
    assert means(results, "kernel_psnr")["model"] == pytest.approx(expected["kernel"], abs=0.01)


def test_a_degraded_set_scores_as_its_source_and_takes_other_methods_results(udke, evaluate, photos, tmp_path):
    flags = ("--data", photos, "--protocol", "fkp", "--noise", 2.55)
    assert udke("degrade", *flags, "-o", tmp_path / "set")[0] == 0
    (tmp_path / "rival").mkdir()
    for path in (tmp_path / "set/hr").iterdir():
        Image.fromarray(np.asarray(Image.open(path)) ^ 1).save(tmp_path / "rival" / f"{path.stem}.bmp")
    direct, stored = (
        evaluate(*MODEL, *data, "--results", tmp_path / "rival") for data in (flags, ("--data", tmp_path / "set"))
    )
    assert means(stored) == pytest.approx(means(direct), abs=1e-4)
    assert means(stored)["rival"] == pytest.approx(20 * np.log10(255), abs=1e-3)
    (tmp_path / "rival/b.bmp").unlink()
    (failure,) = evaluate(*flags, "--results", tmp_path / "rival", status=1)["failures"]
    assert (failure["image"], failure["error"]) == ("b.png", "no rival result file is named b")


def test_bare_pairs_are_on_the_centre_grid_and_lr_alone_is_scored_by_degrading_again(evaluate, photos, tmp_path):
    (tmp_path / "pairs/lr").mkdir(parents=True)
    for path in photos.iterdir():
        Image.open(path).resize((54, 48), Image.Resampling.BICUBIC).save(tmp_path / "pairs/lr" / path.name)
    alone = evaluate(*MODEL, "--data", tmp_path / "pairs")
    assert (means(alone)["model"], means(alone, "lr_psnr")["model"] > 33) == (None, True)
    photos.rename(tmp_path / "pairs/hr")
    right, wrong = (
        means(evaluate(*MODEL, "--data", tmp_path / "pairs", "--align", align)) for align in ("center", "corner")
    )
    assert right["model"] > right["bicubic"] + 1 > wrong["bicubic"] + 1.5


def test_rows_by_kernel_and_by_stage_with_figures(evaluate, photos, tmp_path):
    np.savez(tmp_path / "pool.npz", narrow=reference.gaussian(11, 0.8), wide=reference.gaussian(11, 2))
    flags = (*MODEL, "--data", photos, "--kernels", tmp_path / "pool.npz", "--each-kernel")
    results = evaluate(*flags, "--per-stage", "--figures", 1)
    scores = {(row["kernel"][-2], row["method"]): row["psnr_rgb"] for row in results["summary"]}
    assert {row["images"] for row in results["summary"]} == {3}
    assert scores["0", "model"] == scores["0", "stage 2"] > scores["1", "model"]
    assert means(evaluate(*flags, "--stages", 1))["model"] == pytest.approx(scores["1", "stage 1"], abs=1e-3)
    assert [Image.open(path).format for path in (tmp_path / "out/figures").iterdir()] == ["PNG"]


def test_a_bad_image_is_named_and_counted(udke, photos, tmp_path):
    (photos / "broken.png").write_bytes((photos / "a.png").read_bytes()[:3000])
    Image.new("RGB", (9, 9)).save(photos / "tiny.png")
    status, _, err = udke("evaluate", *MODEL, "--data", photos, "-o", tmp_path / "out", "--figures", 0)
    assert (status, "broken.png" in err, "tiny.png" in err, "2 of 5" in err) == (1, True, True, True)
    assert {(row["images"], row["failed"]) for row in report.read(tmp_path / "out")["summary"]} == {(3, 2)}


def test_names_stay_text_in_every_format(evaluate, photos, tmp_path):
    name = "=1|<b>_$\\x&%\n"
    (photos / "a.png").rename(photos / f"{name}.png")
    results = evaluate(*MODEL, "--data", photos.rename(tmp_path / name), "--figures", 1)
    out = tmp_path / "out"
    assert results["images"][0]["image"] == f"{name}.png"
    assert next(csv.DictReader((out / "images.csv").read_text().splitlines()))["image"] == "'=1|<b>_$\\x&%\\n.png"
    assert r"=1\|&lt;b&gt;\_\$\\x&amp;%\\n" in (out / "summary.md").read_text()
    assert r"=1\textbar{}\textless{}b\textgreater{}\_\$\textbackslash{}x\&\%" in (out / "summary.tex").read_text()


def test_results_of_a_newer_format_are_refused(tmp_path):
    (tmp_path / "results.json").write_text(json.dumps({"format": report.FORMAT, "format_version": 2}))
    with pytest.raises(ValueError, match="newer"):
        report.read(tmp_path)


def test_an_edited_manifest_is_read_in_any_unicode_encoding_and_its_values_are_checked(udke, photos, tmp_path):
    assert udke("degrade", "--data", photos, "--protocol", "bicubic", "--noise", 2.55, "-o", tmp_path / "set")[0] == 0
    path = tmp_path / "set/manifest.json"
    text = path.read_text()
    for encoding in ("utf-8-sig", "utf-16"):
        path.write_text(text, encoding)
        assert [case.noise for case in pairs.read_set(path.parent, 2).cases] == [2.55] * 3
    for level in ('"2,55"', "NaN", "-1"):
        path.write_text(text.replace("2.55", level))
        with pytest.raises(ValueError, match="the noise of a is"):
            pairs.read_set(path.parent, 2)
    path.write_text(text.replace('"uniform"', '"Uniform"'))
    with pytest.raises(ValueError, match="ssim_window is 'Uniform'"):
        pairs.read_set(path.parent, 2)
