import json

import numpy as np
import pytest
import tiny

import udke_jax
from udke_jax.evaluation import layout, published
from udke_jax.model.weights import build

COLUMNS = [{"set": "Set5", "scale": 2, "noise": 0.0}, {"set": "Set14", "scale": 2, "noise": 0.0}]
CLEAN = "method,set,scale,psnr_y,ssim_y\nDAN,Set5,2,37.6,0.9544\nDAN,Set5,4,32,0.8885\nRéseau,Set14,2,33.44,\n"


def error(result, truth):
    return np.abs(result - truth).mean()


def cells(table, label):
    (line,) = (line for line in table.splitlines() if line.startswith(f"| {label} "))
    return [cell.strip() for cell in line.split("|")[2:-1]]


def read(tmp_path, content, columns=COLUMNS):
    (tmp_path / "theirs.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return published.read(tmp_path / "theirs.csv", ["psnr_y", "ssim_y"], columns)


def test_a_metric_sees_what_psnr_sees(photos):
    own = {"mine": lambda result, truth: -10 * np.log10(np.mean((result - truth) ** 2))}
    (row,) = udke_jax.evaluate(None, photos, "fkp", baselines=["bicubic"], metrics=own)
    assert row["mine"] == pytest.approx(row["psnr_rgb"], abs=1e-4)


@pytest.mark.parametrize(
    ("metrics", "message"),
    [({"psnr_y": error}, "column 'psnr_y' of its own"), ({"bad": lambda *_: np.nan}, "the metric bad gave nan")],
)
def test_a_metric_cannot_replace_a_score_or_spoil_a_mean(photos, metrics, message):
    with pytest.raises(ValueError, match=message):
        udke_jax.evaluate(None, photos, baselines=["bicubic"], metrics=metrics)


def test_the_table_has_named_models_quoted_rows_and_the_best_in_bold(udke, photos, tmp_path):
    for seed in (0, 1):
        udke_jax.save_model(build(tiny.SCALED, seed), tmp_path / f"{seed}.safetensors")
    (tmp_path / "theirs.csv").write_text("method,set,psnr_y,mae\nR&D,Photos,99,0.9\nR&D,Set5,1,\n")
    (tmp_path / "own.py").write_text("metrics = {'mae': lambda a, b: abs(a - b).mean()}")
    models = [f"run_{seed}={tmp_path}/{seed}.safetensors" for seed in (0, 1)]
    flags = ["--protocol", "fkp", "--published", tmp_path / "theirs.csv", "--parts", tmp_path / "own.py"]
    status, _, err = udke("evaluate", "--model", *models, "--data", photos, *flags, "-o", tmp_path / "out")
    assert status == 0, err

    rows = {row["method"]: row for row in json.loads((tmp_path / "out/results.json").read_text())["summary"]}
    assert list(rows) == ["bicubic", "run_0", "run_1"]
    (alone,) = udke_jax.evaluate(tmp_path / "1.safetensors", photos, "fkp", baselines=[])
    assert rows["run_1"]["psnr_y"] == pytest.approx(alone["psnr_y"]) != rows["run_0"]["psnr_y"]
    first = (tmp_path / "out/summary.md").read_text().split("###")[1]
    assert cells(first, "R&amp;D†") == ["**99.00** / - / 0.9000"]
    least = min(rows.values(), key=lambda row: row["mae"])
    assert cells(first, least["method"].replace("_", r"\_"))[0].endswith(f" / **{least['mae']:.4f}**")
    assert r"R\&D$^\dagger$" in (tmp_path / "out/summary.tex").read_text()


def test_ties_share_the_bold_and_the_true_kernel_does_not_compete():
    scores = {"a": 30.001, "b": 29.999, "c": 29.99, "true-kernel": 35}
    rows = [COLUMNS[0] | {"method": method, "psnr_y": value} for method, value in scores.items()]
    rows.append(COLUMNS[1] | {"method": "c", "failed": 1})
    table = layout.markdown([layout.table("", rows, [layout.Score("psnr_y", 2)], {})])
    found = [cells(table, method) for method in scores]
    assert found == [["**30.00**", "-"], ["**30.00**", "-"], ["29.99", "failed"], ["35.00", "-"]]


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-8-sig"),
        "".join(f"{line},Remarks\n" for line in CLEAN.splitlines()).encode(),
        CLEAN.replace(",", "\t").encode("utf-16"),
        "Table 2, from the paper\n\n" + CLEAN.replace("\n", "\n,,,,\n") + "Source: their README\n",
        CLEAN.replace("psnr_y", "PSNR Y").replace("method", "Method").replace("Set5,2", " SET5 ,x2"),
    ],
)
def test_published_figures_read_alike_however_they_were_saved(tmp_path, saved):
    expected = [
        {"method": "DAN", "psnr_y": 37.6, "ssim_y": 0.9544, "quoted": True} | COLUMNS[0],
        {"method": "Réseau", "psnr_y": 33.44, "quoted": True} | COLUMNS[1],
    ]
    assert read(tmp_path, saved) == read(tmp_path, CLEAN) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("psnr_y", "psnr"), "no score is named 'psnr'"),
        (CLEAN.replace("37.6", "37,6"), "line 2 has a cell under no heading"),
        (CLEAN.replace("37.6", "high"), "line 2 has 'high'"),
        (CLEAN.replace(",4,", ",2,"), "different figures for DAN on Set5"),
        (CLEAN.replace("Set", "Urban"), "no row for Set5 at x2"),
        ("DAN,Set5,37.6", "headings method and set"),
    ],
)
def test_doubtful_figures_are_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_a_figure_without_its_noise_level_is_not_put_under_two(tmp_path):
    with pytest.raises(ValueError, match="more than one noise"):
        read(tmp_path, CLEAN, [COLUMNS[0], COLUMNS[0] | {"noise": 2.55}])
