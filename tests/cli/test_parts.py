import json
from pathlib import Path

import pytest
from PIL import Image

from udke_jax.model import store
from udke_jax.model.interface import OWN_VARIANTS

EXAMPLE = Path(__file__).parents[2] / "examples/own_prior.py"


@pytest.mark.long
def test_the_example_prior_trains_resumes_exports_evaluates_and_upscales(udke, tmp_path, photos):
    def fresh(*args):
        OWN_VARIANTS.pop("shallow", None)  # As in a new process.
        return udke(*args)

    run, file, parts = tmp_path / "run", tmp_path / "own.safetensors", ("--parts", EXAMPLE)
    train = ("train", "--config", EXAMPLE, "--workdir", run, "--config.train.batch=4")
    assert fresh(*train, "--config.train.steps=20")[0] == 0
    status, _, err = fresh(*train, "--config.train.steps=60")
    assert status == 0, err
    assert "resuming at step 20" in err
    assert "above bicubic" in err

    status, _, err = fresh("export", run, "-o", file)
    assert status == 1, err
    assert "--parts FILE.py" in err
    assert fresh("export", run, "-o", file, *parts)[0] == 0
    stored = store.read(file)
    assert "net_x/last/kernel" in stored.weights

    flags = ("--data", run / "validation", "--baselines", "--figures", 0, "-o", tmp_path / "scores")
    assert fresh("evaluate", "--model", file, *flags, *parts)[0] == 0
    scores = [row["psnr_rgb"] for row in json.loads((tmp_path / "scores/results.json").read_text())["images"]]
    assert sum(scores) / len(scores) == pytest.approx(stored.info["val_psnr"], abs=1e-3)
    assert fresh("upscale", photos / "a.png", "-o", tmp_path / "big.png", "--model", file, *parts)[0] == 0
    assert Image.open(tmp_path / "big.png").size == (216, 192)


@pytest.mark.parametrize(("name", "message"), [("absent.py", "no such file"), ("absent.parts", "No module named")])
def test_parts_that_cannot_be_found_are_named(udke, tmp_path, name, message):
    status, _, err = udke("export", tmp_path, "-o", tmp_path / "m.safetensors", "--parts", name)
    assert status == 1, err
    assert f"--parts {name}: {message}" in err


def test_an_error_in_the_users_own_code_shows_its_traceback_and_any_other_only_if_asked(udke, tmp_path, monkeypatch):
    (mine := tmp_path / "mine.py").write_text("import numpy\ndef get_config():\n    numpy.ones(3) + numpy.ones(4)\n")
    (broken := tmp_path / "broken.py").write_text(mine.read_text() + "get_config()\n")
    export = ("export", tmp_path, "-o", tmp_path / "m.safetensors")
    for command, file in (
        ((*export, "--parts", broken), broken),
        (("train", "--config", mine, "--workdir", "w"), mine),
    ):
        status, _, err = udke(*command)
        assert status == 1
        assert f'File "{file}", line 3' in err
    for command in (export, ("train", "--config", "finetune:absent", "--workdir", "w")):
        assert len(udke(*command)[2].splitlines()) == 1
    assert "Traceback" in udke(*export, "--debug")[2]
    assert "Traceback" in udke("--debug", *export)[2]
    monkeypatch.setenv("UDKE_DEBUG", "1")
    assert "Traceback" in udke("upscale", tmp_path / "absent.png", "-o", tmp_path / "out.png")[2]
