import os
import shutil
from importlib import import_module

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

from udke_jax import load_model, upscale
from udke_jax.cli.main import main

# CI's first environment must have it. Its second, for the newest Python, does without.
torch = import_module("torch") if os.environ.get("UDKE_REQUIRE_TORCH") else pytest.importorskip("torch")


@pytest.fixture(scope="module")
def imported(shared, tmp_path_factory):
    path = tmp_path_factory.mktemp("release") / "release.safetensors"
    assert main(["import-torch", str(shared / "release"), "-o", str(path)]) == 0
    return path


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_outputs_match_the_released_code(shared, imported, scale):
    expected = np.load(shared / "release/expected.npz")
    images, kernels = load_model(imported)(expected[f"y_x{scale}"][None], 2.55, scale=scale)
    assert_allclose(images[:, 0], expected[f"images_x{scale}"], atol=2e-3, rtol=0)
    assert_allclose(kernels[:, 0], expected[f"kernels_x{scale}"], atol=5e-3, rtol=0)


def test_kernels_match_on_a_full_size_image(shared, imported):
    y = np.asarray(Image.open(shared / "data/Set5/woman.png").convert("RGB"), np.float32) / 255
    expected = np.load(shared / "release/expected.npz")["kernels_woman_x2"]
    assert_allclose(load_model(imported)(y[None], 2.55)[1][:, 0], expected, atol=0.03, rtol=0)


@pytest.mark.long
def test_the_import_upscales_evaluates_and_trains(udke, imported, photo, photos, tmp_path):
    small = photo[:150, :130]
    whole, tiled = (upscale(small, 3, 2.55, model=imported, tile=tile).image for tile in (256, 128))
    assert whole.shape == (450, 390, 3)
    assert np.abs(whole - tiled).mean() < 0.005
    assert udke("evaluate", "--model", imported, "--data", photos, "--protocol", "paper")[0] == 0
    flags = ["--config.train.steps=2", "--config.train.batch=4"]
    assert (
        udke(
            "train",
            "--config",
            f"finetune:{imported}",
            "--workdir",
            tmp_path / "run",
            *flags,
            f"--config.data.folders={photos}",
            "--config.train.patch=48",
        )[0]
        == 0
    )
    before, after = (load_model(path).net_x.tail.kernel[...] for path in (imported, tmp_path / "run"))
    assert 0 < np.abs(before - after).max() < 1e-3


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda state, _: state.pop("m_up2.0.weight"), "m_up2.0.weight is missing"),
        (lambda state, _: state.update(extra=torch.ones(1)), "extra is unexpected"),
        (lambda state, _: state.update({"m_tail.weight": torch.ones(8, 3, 3, 3)}), "m_tail.weight has shape"),
        (lambda state, folder: state.update(code=Payload(folder / "ran")), "more than plain tensors"),
    ],
)
def test_a_faulty_checkpoint_is_refused(udke, shared, tmp_path, change, message):
    for path in (shared / "release/models").iterdir():
        shutil.copyfile(path, tmp_path / path.name)
    state = torch.load(tmp_path / "x.pth", weights_only=True)
    change(state, tmp_path)
    torch.save(state, tmp_path / "x.pth")
    status, _, err = udke("import-torch", tmp_path, "-o", tmp_path / "out.safetensors")
    assert status == 1, err
    assert message in err
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".pth"] * 4
