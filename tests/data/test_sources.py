import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tensorflow_datasets as tfds
from PIL import Image

from udke_jax.data.tfds import from_tfds
from udke_jax.training.config import base_config
from udke_jax.training.dataset import gather


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    """Or tensorflow-datasets asks its public bucket about the set."""
    monkeypatch.setattr(tfds.core.utils.gcs_utils, "_is_gcs_disabled", True)


def test_a_tfds_set_mixes_with_a_folder_and_can_be_evaluated(udke, photos, photo, tmp_path):
    class UdkeTestPairs(tfds.core.GeneratorBasedBuilder):
        VERSION = tfds.core.Version("1.0.0")

        def _info(self):
            features = tfds.features.FeaturesDict(
                {"lr": tfds.features.Image(), "hr": tfds.features.Image(), "file_name": tfds.features.Text()}
            )
            return tfds.core.DatasetInfo(builder=self, features=features)

        def _split_generators(self, _):
            return {"train": self._generate_examples(5), "validation": self._generate_examples(2)}

        def _generate_examples(self, count):
            for i in range(count):
                yield i, {"lr": photo[:8, :8], "hr": photo[50 * i : 50 * i + 72, :72], "file_name": f"../day/p{i}.jpg"}

    UdkeTestPairs(data_dir=tmp_path / "tfds").download_and_prepare()
    data = (config := base_config()).data
    data.update(folders=str(photos), tfds="udke_test_pairs", tfds_dir=str(tmp_path / "tfds"), validation=2)
    training, _, held, validation, *_ = gather(config, 64, tmp_path / "cache", tmp_path / "validation", None)
    assert (len(training + held), len(validation.cases)) == (8, 2)
    found = {np.load(entry.path).tobytes() for entry in training + held}
    assert found > {photo[50 * i : 50 * i + 72, :72].tobytes() for i in range(5)}
    status, out, _ = udke("degrade", "--tfds", data.tfds, "--tfds-dir", data.tfds_dir, "-o", tmp_path / "set")
    assert status == 0
    assert "wrote 2 pairs" in out
    assert sorted(path.name for path in (tmp_path / "set/hr").iterdir()) == ["p0.png", "p1.png"]


@pytest.fixture
def downloads(tmp_path, monkeypatch):
    """Stands in for DIV2K's download, with pictures whose grey level tells their number. Lists the calls."""
    calls, folder = [], tmp_path / "download"
    for split, numbers in (("train", range(1, 41)), ("valid", range(801, 805))):
        for name, ending, side in ((f"DIV2K_{split}_HR", "", 48), (split, "x2", 24)):
            (folder / name).mkdir(parents=True)
            for number in numbers:
                Image.new("RGB", (side, side), (number % 100,) * 3).save(folder / name / f"{number:04d}{ending}.png")

    def download(_, urls):
        calls.append(urls)
        time.sleep(0.3)
        return {key: str(folder / key[:5] if "_lr_" in key else folder) for key in urls}

    monkeypatch.setattr(tfds.download.DownloadManager, "download_and_extract", download)
    return calls


def test_a_failed_download_is_one_line_and_prints_nothing_else(udke, tmp_path, monkeypatch):
    def download(*_):
        print("EXTRACTING")
        raise tfds.download.DownloadError("status 503")

    monkeypatch.setattr(tfds.download.DownloadManager, "download_and_extract", download)
    status, out, err = udke("degrade", "--tfds", "div2k", "--tfds-dir", tmp_path / "tfds", "-o", tmp_path / "set")
    assert (status, out, err.splitlines()[-1]) == (1, "", "error: cannot download div2k: status 503")


def test_div2k_is_prepared_once_and_its_photos_have_their_file_names(udke, downloads, tmp_path, monkeypatch):
    monkeypatch.setattr(tfds.core.utils.shard_utils.ShardConfig, "get_number_shards", lambda *_, **__: 2)
    root = str(tmp_path / "tfds")
    tfds.builder("div2k", data_dir=root)  # Its imports are not for two threads at once.
    with ThreadPoolExecutor(2) as hosts:
        whole, part = hosts.map(lambda spec: list(from_tfds(spec, root)), ["div2k", "div2k@train[25:]@lr"])
    assert (len(downloads), len(whole), len(part)) == (1, 40, 15)
    for found, ending in ((whole, ""), (part, "x2")):
        assert [p.name for p in found] == [f"{round(255 * float(p.load().mean())):04d}{ending}.png" for p in found]
