import json

import pytest

from udke_jax.storage import versioned

WHOLE = json.dumps(versioned.stamp("kind", 1, {"rows": [1, 2, 3]}))


@pytest.mark.parametrize("text", [WHOLE[:-5], WHOLE[:-10] + "[" * 200_000], ids=["cut off", "deep"])
def test_a_damaged_file_is_still_ours_and_is_called_damaged(tmp_path, text):
    (tmp_path / "a.json").write_text(text)
    assert versioned.is_ours(tmp_path / "a.json", "kind")
    assert not versioned.is_ours(tmp_path / "a.json", "other")
    with pytest.raises(ValueError, match=r"a\.json: it is cut off or damaged"):
        versioned.read(tmp_path / "a.json", "kind", 1)


def test_a_huge_file_is_refused_by_its_size(tmp_path):
    with (tmp_path / "a.json").open("wb") as file:
        file.truncate(versioned.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="over the limit"):
        versioned.read(tmp_path / "a.json", "kind", 1)
