import csv

import numpy as np
import pytest
import reference
import tifffile
from numpy.testing import assert_allclose
from PIL import Image
from scipy import signal

from udke_jax import estimate_kernel
from udke_jax.kernels.files import load_pool


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_folder_gives_a_pool_a_sheet_and_a_table_whatever_else_is_in_it(udke, tmp_path, photo):
    kernel = reference.gaussian(11, 0.9, 2.2)  # Long toward the top right.
    low = np.uint8(reference.degrade(photo, kernel, 2).round())
    for name, picture in (
        ("=a.png", low[30:78, 90:130]),
        ("b.png", low[170:218, 60:100, 1]),
        ("sky.png", 0 * low + 99),
    ):
        Image.fromarray(picture).save(name)
    (tmp_path / "cut.png").write_bytes((tmp_path / "b.png").read_bytes()[:200])
    status, out, err = udke("kernels", ".", "b.png", "-o", "out/pool.npz")
    assert status == 0
    assert "2 of 4 photos" in out
    assert "left out cut.png" in err
    assert "left out sky.png: it has too little detail" in err

    first, _ = load_pool([tmp_path / "out/pool.npz"], 11).values()
    assert_allclose(first, estimate_kernel(low[30:78, 90:130]), atol=0.01)
    rows = list(csv.DictReader((tmp_path / "out/pool.csv").read_text().splitlines()))
    assert [(row["photo"], bool(row["left_out"])) for row in rows] == [
        ("'=a.png", False),
        ("b.png", False),
        ("cut.png", True),
        ("sky.png", True),
    ]
    assert abs(float(rows[0]["angle"]) - 45) < 15
    assert float(rows[0]["long_width"]) > 1.3 * float(rows[0]["short_width"])
    assert Image.open("out/pool.png").format == "PNG"
    assert "exists; pass --overwrite" in udke("kernels", "b.png", "-o", "out/pool.npz")[2]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("-o", "pool.npy"), "must end in .npz"),
        (("-o", "flat.npz", "--overwrite"), "inputs are never overwritten"),
        (("-o", "pool.npz", "--scale", 0), "unsupported scale"),
        (("-o", "pool.npz"), "none of the 1 photos gave a kernel"),
    ],
)
def test_a_refusal_names_its_cause_and_writes_nothing(udke, tmp_path, flags, message):
    Image.new("L", (64, 64), 90).save("flat.png")
    status, _, err = udke("kernels", "flat.png", *flags)
    assert status == 1, err
    assert message in err
    assert [path.name for path in tmp_path.iterdir()] == ["flat.png"]


@pytest.mark.parametrize("name", ["pool.csv", "pool.png"])
def test_a_file_beside_the_pool_is_replaced_only_with_its_pool(udke, tmp_path, photos, name):
    (tmp_path / name).write_text("mine")
    assert f"{name} is in the way" in udke("kernels", photos, "-o", "pool.npz", "--overwrite")[2]
    assert (tmp_path / name).read_text() == "mine"


@pytest.mark.parametrize("centred", [False, True])
def test_pairs_give_their_true_kernels_whatever_the_grid_and_exposure(udke, tmp_path, photo, centred):
    kernel = reference.gaussian(11, 0.9, 1.8)
    applied = signal.convolve(np.pad(kernel, (1, 0)), np.full((2, 2), 0.25)) if centred else kernel
    whole = signal.convolve(kernel, np.outer(*[[0.125, 0.75, 0.125]] * 2), "same") if centred else kernel
    truth = photo[:300, 100:400]
    low = 0.8 * reference.degrade(truth, applied, 2, "reflect") + np.random.default_rng(0).normal(20, 2, (150, 150, 3))
    for side, pictures in {"hr": (truth, truth), "lr": (low, low[::-1])}.items():
        (tmp_path / "set" / side).mkdir(parents=True)
        for name, picture in zip("ab", pictures, strict=True):
            Image.fromarray(np.uint8(np.rint(picture))).save(f"set/{side}/{name}.png")
    status, out, err = udke("kernels", "set", "-o", "pool.npz")
    assert status == 0, err
    assert "1 of 2 pairs" in out
    assert "set/b: no blur of the HR picture explains" in err
    (found,) = load_pool([tmp_path / "pool.npz"]).values()
    assert found.min() >= 0
    assert np.linalg.norm(found - whole) < 0.1 * np.linalg.norm(whole)
    assert udke("kernels", "--lr", "set/lr", "--hr", "set/hr", "-o", "named.npz")[0] == 0
    assert_allclose(*load_pool([tmp_path / "named.npz"]).values(), found)
    assert "make a pool of each kind" in udke("kernels", "set", "set/lr/a.png", "-o", "mixed.npz")[2]


def test_the_range_that_an_error_asks_for_can_be_given(udke, tmp_path, photo):
    truth = photo[:200, 100:300].astype(np.float32) * 8
    for side, picture in {"hr": truth, "lr": reference.degrade(truth, reference.gaussian(11, 1.2), 2)}.items():
        (tmp_path / "set" / side).mkdir(parents=True)
        tifffile.imwrite(f"set/{side}/a.tif", np.float32(picture), photometric="rgb")
    assert "--range" in udke("kernels", "set", "-o", "pool.npz")[2]
    assert udke("kernels", "set", "-o", "pool.npz", "--range", 2040)[0] == 0
    assert_allclose(*load_pool([tmp_path / "pool.npz"]).values(), reference.gaussian(11, 1.2), atol=0.01)
