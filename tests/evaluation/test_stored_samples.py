"""What 0.3.0 stored, in `released/`. Never write those files again."""

import json
import shutil
from pathlib import Path

import pytest

from udke_jax import evaluate
from udke_jax.evaluation import report

RELEASED = Path(__file__).parent / "released"


def test_a_stored_set_under_levins_protocol_gives_its_stored_report():
    (stored,) = report.read(RELEASED / "report")["summary"]
    assert evaluate(None, RELEASED / "set", baselines=["bicubic"]) == [pytest.approx(stored, abs=1e-5)]


def test_a_folder_of_tables_goes_on_with_the_same_figures_and_keeps_its_cells(udke, tmp_path):
    folder = shutil.copytree(RELEASED / "tables", tmp_path / "tables")
    flags = ("--models", "paper_small_x2", "--data", RELEASED / "photos", "--noise", 2.55)
    status, _, err = udke("tables", *flags, "-o", folder)
    assert status == 0, err
    before, after = (json.loads((place / "cells.json").read_text())["cells"] for place in (RELEASED / "tables", folder))
    assert before.items() <= after.items()
    # Each cell has been scored again, unless it was reused.
    for stored, scored in zip(before.values(), list(after.values())[-len(before) :], strict=True):
        for ours, theirs in zip(scored, stored, strict=True):
            shown = theirs.keys() - {"seconds", "lr_psnr"}  # The tables print neither.
            assert {key: ours[key] for key in shown} == pytest.approx({key: theirs[key] for key in shown}, abs=0.01)
