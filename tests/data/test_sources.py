import numpy as np
import pytest
import tensorflow_datasets as tfds

from udke_jax.training.config import base_config
from udke_jax.training.inputs import gather_photos

pytestmark = pytest.mark.usefixtures("quick_compile")


def test_a_tfds_set_mixes_with_a_folder_and_can_be_evaluated(udke, photos, photo, tmp_path, monkeypatch):
    # Or tensorflow-datasets asks its public bucket about the set.
    monkeypatch.setattr(tfds.core.utils.gcs_utils, "_is_gcs_disabled", True)

    class UdkeTestPairs(tfds.core.GeneratorBasedBuilder):
        VERSION = tfds.core.Version("1.0.0")

        def _info(self):
            features = tfds.features.FeaturesDict({"lr": tfds.features.Image(), "hr": tfds.features.Image()})
            return tfds.core.DatasetInfo(builder=self, features=features)

        def _split_generators(self, _):
            return {"train": self._generate_examples(5), "validation": self._generate_examples(2)}

        def _generate_examples(self, count):
            for i in range(count):
                yield i, {"lr": photo[:8, :8], "hr": photo[50 * i : 50 * i + 72, :72]}

    UdkeTestPairs(data_dir=tmp_path / "tfds").download_and_prepare()
    data = base_config().data
    data.update(folders=str(photos), tfds="udke_test_pairs", tfds_dir=str(tmp_path / "tfds"), validation=2)
    training, held = gather_photos(data, tmp_path / "cache", 64)
    assert (len(training), len(held)) == (6, 2)
    found = {np.load(entry.path).tobytes() for entry in training + held}
    assert found > {photo[50 * i : 50 * i + 72, :72].tobytes() for i in range(5)}
    status, out, _ = udke("degrade", "--tfds", data.tfds, "--tfds-dir", data.tfds_dir, "-o", tmp_path / "set")
    assert (status, "wrote 2 pairs" in out) == (0, True)
