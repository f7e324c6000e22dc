import json
import re

import numpy as np
import pytest
import reference
import tiny
from PIL import Image

import udke_jax
from udke_jax.evaluation import tables
from udke_jax.evaluation.score import Scorer
from udke_jax.model.weights import build


@pytest.fixture
def run(udke, tmp_path, photos):
    udke_jax.save_model(build(tiny.SCALED), tmp_path / "model.safetensors")
    flags = ("--models", tmp_path / "model.safetensors", "--data", photos, "--noise", 0, 2.55, "-o", tmp_path / "out")
    return lambda *more: udke("tables", *flags, *more)


def cells(text, caption, label):
    line = re.search(rf"### {caption}.*?\| {label} +\|(.*?)\|\n", text, re.DOTALL)[1]
    return [cell.strip().replace("**", "") for cell in line.split("|")]


def test_the_tables_hold_what_evaluate_gives(run, tmp_path, photos):
    status, out, err = run()
    assert status == 0, err
    for protocol, caption, space in (("paper", "x2", "rgb"), ("fkp", "Anisotropic", "y")):
        rows = udke_jax.evaluate(tmp_path / "model.safetensors", photos, protocol, [0, 2.55])
        expected = [f"{r[f'psnr_{space}']:.2f} / {r[f'ssim_{space}']:.4f}" for r in rows if r["method"] == "model"]
        assert [cell[:14] for cell in cells(out, caption, "Ours")] == expected
    for kind in ("md", "tex"):
        assert cells(out, "x2", "Ours")[1][:5] in (tmp_path / "out" / f"tables.{kind}").read_text()
    assert len(cells(out, "x2", "Upper bound")) == len(cells(out, "Kernel PSNR", "Ours")) == 2
    assert Image.open(tmp_path / "out/stages.png").format == "PNG"


def test_an_interrupted_run_goes_on_and_a_changed_picture_is_scored_again(run, photos, monkeypatch):
    scored, score = [], tables._score

    def noting(cell, *rest):
        scored.append(cell.name)
        if len(scored) == 3:
            raise KeyboardInterrupt
        return score(cell, *rest)

    monkeypatch.setattr(tables, "_score", noting)
    assert run()[0] == 130
    first = run()[1]
    assert len(scored) == 7
    assert scored[2] == scored[3]
    assert (run()[1], len(scored)) == (first, 7)
    Image.open(photos / "a.png").transpose(Image.Transpose.FLIP_TOP_BOTTOM).save(photos / "a.png")
    assert run()[1] != first


def test_another_method_is_a_row_where_it_has_results(run, tmp_path):
    run("--save-inputs")
    (folder := tmp_path / "near_est/paper_x2_photos_2.55").mkdir(parents=True)
    scores = []
    for path in (inputs := tmp_path / "out/inputs" / folder.name).glob("lr/*"):
        enlarged = np.asarray(Image.open(path)).repeat(2, 0).repeat(2, 1)
        Image.fromarray(enlarged).save(folder / path.name)
        error = enlarged / 255 - np.asarray(Image.open(inputs / "hr" / path.name)) / 255
        scores.append(-10 * np.log10(np.mean(error**2)))
    absent, present = cells(run("--results", folder.parent)[1], "x2", r"near\\_est")
    assert (absent, present[:5]) == ("-", f"{np.mean(scores):.2f}")
    assert r"near\_est" in (tmp_path / "out/tables.tex").read_text()
    assert "no folder that is named for a cell" in run("--results", folder)[2]


@pytest.mark.parametrize("saved", [True, False])
def test_another_methods_results_are_refused_once_the_inputs_have_changed(run, tmp_path, photos, saved):
    (folder := tmp_path / "rival/paper_x2_photos_0").mkdir(parents=True)
    for path in photos.iterdir():
        Image.fromarray(np.asarray(Image.open(path)) ^ 1).save(folder / path.name)
    rival = ("--noise", 0, "--results", folder.parent)
    assert (run("--noise", 0, "--save-inputs") if saved else run(*rival))[0] == 0
    np.save(tmp_path / "wide.npy", reference.gaussian(11, 2))
    for more in ((), ("--save-inputs",), ("--overwrite",)):
        status, _, err = run(*rival, "--kernels", tmp_path / "wide.npy", *more)
        assert (status, "made from other LR pictures" in err) == (1, True)
    assert cells(run(*rival, "--every", 2)[1], "x2", "rival")[0].startswith("48.13")


def test_changed_code_or_weights_score_the_cells_again(run, tmp_path, monkeypatch):
    first = cells(run("--noise", 0)[1], "x2", "Ours")
    with monkeypatch.context() as patch:  # As if a module that the parts import had been edited.
        outputs = Scorer._outputs
        patch.setattr(
            Scorer, "_outputs", lambda *given: [(k, v._replace(image=v.image / 2)) for k, v in outputs(*given)]
        )
        assert float(cells(run("--noise", 0)[1], "x2", "Ours")[0][:5]) < float(first[0][:5]) - 3
    udke_jax.save_model(build(tiny.SCALED, seed=1), tmp_path / "other.safetensors")
    (tmp_path / "other.safetensors").replace(tmp_path / "model.safetensors")
    (tmp_path / "parts.py").write_text("")
    run("--noise", 0, "--parts", tmp_path / "parts.py")
    (tmp_path / "parts.py").write_text("CHANGED = True")
    run("--noise", 0, "--parts", tmp_path / "parts.py")
    assert len(json.loads((tmp_path / "out/cells.json").read_text())["cells"]) == 4 * 3


def test_a_cell_with_a_failed_picture_has_no_figure(run, photos):
    (photos / "b.png").write_bytes((photos / "b.png").read_bytes()[:3000])
    status, out, err = run("--noise", 0)
    assert (status, cells(out, "x2", "Ours"), "b.png" in err) == (1, ["failed"], True)


@pytest.mark.parametrize("cells", ["", pytest.param("[" * 100_000, id="deep"), "3}", '{"a": [{}]}}', '{"a": []}}'])
def test_damaged_cells_are_named(run, tmp_path, cells):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/cells.json").write_text('{"format": "udke-jax-tables", "format_version": 1, "cells": ' + cells)
    assert "cells.json is damaged" in run()[2]


def test_the_range_that_an_error_asks_for_can_be_given(run, photos):
    for path in photos.iterdir():
        Image.fromarray(np.asarray(Image.open(path))[..., 1] * np.uint16(16)).save(path)
    assert "--range" in run("--noise", 0)[2]
    assert float(cells(run("--noise", 0, "--range", 4080)[1], "x2", "Bicubic")[0][:5]) < 35


def test_another_persons_table_is_not_replaced(run, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/tables.tex").write_text("mine")
    assert "tables.tex exists" in run()[2]
    assert (tmp_path / "out/tables.tex").read_text() == "mine"
