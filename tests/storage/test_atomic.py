import os

import pytest

from udke_jax.storage.paths import write_bytes


def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "file").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left"):
        write_bytes(tmp_path / "file", b"new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_without_renames_a_file_is_still_replaced_and_nothing_is_left_beside_it(mount):
    for content in (b"old and longer", b"new"):
        write_bytes(mount / "file", content)
    assert [path.read_bytes() for path in mount.iterdir()] == [b"new"]
