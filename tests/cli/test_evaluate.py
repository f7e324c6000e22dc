import csv
import runpy
import shutil
import signal
from functools import partial

import numpy as np
import pytest
import reference
from PIL import Image

import udke_jax
from udke_jax.evaluation import report
from udke_jax.evaluation.datasets.stored import read_set
from udke_jax.kernels.files import pool_bytes
from udke_jax.storage import paths
from udke_jax.storage.paths import write_bytes

MODEL = ("--model", "compact_x2")
BICUBIC = ("--baselines", "bicubic", "--protocol", "bicubic")


@pytest.fixture
def evaluate(udke, tmp_path):
    def run(*flags, status=0):
        found, _, err = udke("evaluate", "-o", tmp_path / "out", "--overwrite", "--figures", 0, *flags)
        assert found == status, err
        return report.read(tmp_path / "out")

    return run


def means(results, key="psnr_rgb"):
    return {row["method"]: row.get(key) for row in results["summary"]}


@pytest.mark.parametrize("name", ["camera", "fkp", "gaussian8", "bicubic"])
@pytest.mark.long
def test_the_model_is_scored_on_each_protocols_grid(evaluate, photos, name):
    scores = means(evaluate(*MODEL, "--data", photos, "--protocol", name, "--every", 3))
    # Half a pixel off its grid, the model would fall well below bicubic.
    assert scores["model"] > scores["bicubic"] + 0.5
    assert scores["true-kernel"] > scores["bicubic"] + 1


@pytest.mark.long
def test_the_camera_protocol_agrees_with_the_independent_scorer(evaluate, shared, monkeypatch):
    # Evaluation never runs in integers, which cost `upscale` about 0.01 dB.
    monkeypatch.setattr(udke_jax, "upscale", partial(udke_jax.upscale, precision="float32"))
    flags = ("--data", shared / "data/BSD100", "--every", 36, "--kernels", shared / "data/kernels/camera_x2")
    results = evaluate(*MODEL, *flags, "--noise", 2.55, "--baselines")
    scorer = runpy.run_path(str(shared / "score.py"))
    scenes, kernels = scorer["camera_set"](2)  # Every fourth image, so each ninth of these is one of ours.
    expected = scorer["score"](scenes[::9], kernels[:3], 2, 2.55)
    assert means(results)["model"] == pytest.approx(expected["image"], abs=0.01)
    assert means(results, "kernel_psnr")["model"] == pytest.approx(expected["kernel"], abs=0.01)


def test_levins_protocol_keeps_the_size_unless_a_scale_is_given(udke, photo, tmp_path):
    (tmp_path / "sharp").mkdir()
    Image.fromarray(photo).save(tmp_path / "sharp/a.png")
    assert udke("degrade", "--data", tmp_path / "sharp", "--protocol", "levin", "-o", tmp_path / "set")[0] == 0
    low, high = (Image.open(next((tmp_path / "set" / side).iterdir())).size for side in ("lr", "hr"))
    assert low == high


def test_a_degraded_set_scores_as_its_source_and_takes_other_methods_results(udke, evaluate, photos, tmp_path):
    flags = ("--data", photos, "--protocol", "fkp", "--noise", 2.55)
    assert udke("degrade", *flags, "-o", tmp_path / "set")[0] == 0
    (tmp_path / "rival").mkdir()
    for path in (tmp_path / "set/hr").iterdir():
        Image.fromarray(np.asarray(Image.open(path)) ^ 1).save(tmp_path / "rival" / f"{path.stem}.bmp")
    direct, written = (
        evaluate(*MODEL, *data, "--results", tmp_path / "rival") for data in (flags, ("--data", tmp_path / "set"))
    )
    assert means(written) == pytest.approx(means(direct), abs=1e-4)
    assert means(written)["rival"] == pytest.approx(20 * np.log10(255), abs=1e-3)
    (tmp_path / "rival/b.bmp").unlink()
    (failure,) = evaluate(*flags, "--results", tmp_path / "rival", status=1)["failures"]
    assert (failure["image"], failure["error"]) == ("b.png", "no rival result file is named b")


def test_bare_pairs_are_on_the_centre_grid_and_lr_alone_is_scored_by_degrading_again(evaluate, photos, tmp_path):
    (tmp_path / "pairs/lr").mkdir(parents=True)
    for path in photos.iterdir():
        Image.open(path).resize((54, 48), Image.Resampling.BICUBIC).save(tmp_path / "pairs/lr" / path.name)
    alone = evaluate(*MODEL, "--data", tmp_path / "pairs")
    assert means(alone)["model"] is None
    assert means(alone, "lr_psnr")["model"] > 33
    photos.rename(tmp_path / "pairs/hr")
    paired = means(evaluate(*MODEL, "--data", tmp_path / "pairs"))
    assert paired["model"] > paired["bicubic"] + 1


@pytest.mark.long
def test_rows_by_kernel_and_by_stage_with_figures(evaluate, photos, tmp_path):
    np.savez(tmp_path / "pool.npz", narrow=reference.gaussian(11, 0.8), wide=reference.gaussian(11, 2))
    flags = (*MODEL, "--data", photos, "--kernels", tmp_path / "pool.npz", "--each-kernel")
    results = evaluate(*flags, "--per-stage", "--figures", 1)
    scores = {(row["kernel"][-2], row["method"]): row["psnr_rgb"] for row in results["summary"]}
    assert {row["images"] for row in results["summary"]} == {3}
    assert scores["0", "model"] == scores["0", "stage 2"] > scores["1", "model"]
    assert [Image.open(path).format for path in (tmp_path / "out/figures").iterdir()] == ["PNG"]
    assert means(evaluate(*flags, "--stages", 1))["model"] == pytest.approx(scores["1", "stage 1"], abs=1e-3)


def test_a_bad_image_is_named_and_its_set_has_rows_but_no_mean(udke, photos, tmp_path):
    whole = shutil.copytree(photos, tmp_path / "whole")
    (photos / "broken.png").write_bytes((photos / "a.png").read_bytes()[:3000])
    Image.new("RGB", (9, 9)).save(photos / "tiny.png")
    with pytest.raises(ValueError, match=r"2 of 8 cases failed.*broken\.png.*tiny\.png"):
        udke_jax.evaluate(None, [photos, whole], "bicubic", baselines=["bicubic"], output=tmp_path / "out", figures=0)
    results = report.read(tmp_path / "out")
    assert [(row["images"], row["failed"], "psnr_y" in row) for row in results["summary"]] == [
        (3, 2, False),
        (3, 0, True),
    ]
    assert len(results["images"]) == 6
    status, out, err = udke("evaluate", *BICUBIC, "--data", photos)
    assert (status, "PSNR Y" in out, "broken.png" in err) == (1, False, True)


@pytest.mark.parametrize("command", [("evaluate", *BICUBIC), ("degrade",), ("tables", "--models", "paper_small_x2")])
def test_an_output_inside_the_data_is_refused(udke, photos, command):
    status, _, err = udke(*command, "--data", photos, "-o", photos / "out", "--overwrite")
    assert (status, "inside the input" in err, (photos / "out").exists()) == (1, True, False)


def test_a_report_that_lies_in_the_data_is_not_scored(udke, photos, tmp_path):
    assert udke("evaluate", *BICUBIC, "--data", photos, "--figures", 1, "-o", tmp_path / "out")[0] == 0
    (tmp_path / "out").rename(photos / "out")
    assert "move the report out" in udke("evaluate", *BICUBIC, "--data", photos)[2]


@pytest.mark.parametrize("command", [("evaluate", *BICUBIC), ("degrade",)])
def test_a_scale_beyond_the_limit_and_a_pool_of_another_scale_are_refused(udke, photos, tmp_path, command):
    command = (*command, "--data", photos, "-o", tmp_path / "out")
    assert "from 1 to 8" in udke(*command, "--scale", 1000)[2]
    (tmp_path / "pool.npz").write_bytes(pool_bytes({"a": reference.gaussian(11, 1)}, scale=4))
    status, _, err = udke(*command, "--protocol", "camera", "--kernels", tmp_path / "pool.npz")
    assert (status, "x4" in err) == (1, True)


@pytest.mark.parametrize(
    ("command", "name"),
    [
        *(("evaluate", name) for name in ("results.json", "summary.csv", "summary.tex", "figures/set1_case1.png")),
        *(("degrade", name) for name in ("manifest.json", "lr/a.png", "kernels/b.npy", "mean_kernel.npy")),
    ],
)
def test_nothing_is_replaced_without_overwrite(udke, photos, tmp_path, command, name):
    write_bytes(mine := tmp_path / "out" / name, b"{}")
    flags = ("--data", photos, "--protocol", "bicubic", *["--baselines", "bicubic"] * (command == "evaluate"))
    status, _, err = udke(command, *flags, "-o", tmp_path / "out")
    assert (status, name.partition("/")[0] in err) == (1, True)
    assert [path for path in (tmp_path / "out").rglob("*") if path.is_file()] == [mine]
    assert mine.read_bytes() == b"{}"


def test_a_set_replaces_only_what_its_manifest_lists_and_an_interrupted_one_is_not_scored(
    udke, photos, tmp_path, monkeypatch
):
    command = ("degrade", "--data", photos, "--protocol", "bicubic", "-o", tmp_path / "set")
    with monkeypatch.context() as patch:
        patch.setattr(paths, "npy_bytes", lambda _: signal.default_int_handler(signal.SIGINT, None))
        assert udke(*command)[0] == 130
    assert "interrupted" in udke("evaluate", "--baselines", "bicubic", "--data", tmp_path / "set")[2]
    assert udke(*command, "--overwrite")[0] == 0
    (tmp_path / "set/lr/mine.txt").write_text("mine")
    (photos / "c.png").unlink()
    assert udke(*command, "--overwrite")[0] == 0
    assert sorted(path.name for path in (tmp_path / "set/lr").iterdir()) == ["a.png", "b.png", "mine.txt"]


def test_names_stay_text_in_every_format(evaluate, photos, tmp_path):
    name = "=1|<b>_$\\x&%\n"
    (photos / "a.png").rename(photos / f"{name}.png")
    results = evaluate(*MODEL, "--data", photos.rename(tmp_path / name), "--figures", 1)
    out = tmp_path / "out"
    assert results["images"][0]["image"] == f"{name}.png"
    assert next(csv.DictReader((out / "images.csv").read_text().splitlines()))["image"] == "'=1|<b>_$\\x&%\\n.png"
    assert r"=1\|&lt;b&gt;\_\$\\x&amp;%\\n" in (out / "summary.md").read_text()
    assert r"=1\textbar{}\textless{}b\textgreater{}\_\$\textbackslash{}x\&\%" in (out / "summary.tex").read_text()


def test_an_edited_manifest_is_read_in_any_unicode_encoding_and_its_values_are_checked(udke, photos, tmp_path):
    assert udke("degrade", "--data", photos, "--protocol", "bicubic", "--noise", 2.55, "-o", tmp_path / "set")[0] == 0
    path = tmp_path / "set/manifest.json"
    text = path.read_text()
    for encoding in ("utf-8-sig", "utf-16"):
        path.write_text(text, encoding)
        assert [case.noise for case in read_set(path.parent, 2).cases] == [2.55] * 3
    for level in ('"2,55"', "NaN", "-1"):
        path.write_text(text.replace("2.55", level))
        with pytest.raises(ValueError, match="the noise of a is"):
            read_set(path.parent, 2)
    path.write_text(text.replace('"uniform"', '"Uniform"'))
    with pytest.raises(ValueError, match="ssim_window is 'Uniform'"):
        read_set(path.parent, 2)
    huge, without = text.replace('"scale": 2', '"scale": 1000'), text.replace('"cases"', '"Cases"')
    for damaged in (
        text[:200],
        "[" * 100_000,
        huge,
        without,
        text.replace('"a.png"', "[]"),
        text.replace('"name": "bicubic"', '"name": null'),
    ):
        path.write_text(damaged)
        with pytest.raises(ValueError, match=r"manifest\.json"):
            read_set(path.parent, 2)
    path.write_text(text)
    (path.parent / "kernels/b.npy").unlink()
    with pytest.raises(FileNotFoundError, match=r"b\.npy"):
        read_set(path.parent, 2)
