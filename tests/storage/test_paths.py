import os
from pathlib import Path

import pytest

from udke_jax.storage import paths
from udke_jax.storage.paths import on_disk, remove_folder, write_bytes


def test_a_bucket_survives_pathlib_and_a_drive_is_no_bucket():
    assert str(paths.parse(Path("gs://bucket/a/b/"))) == "gs://bucket/a/b"
    assert paths.parse("C:/runs") == Path("C:/runs")


def test_a_folder_in_a_bucket_is_copied_and_removed_without_its_neighbours(bucket):
    bucket.objects |= {"run/": b"", "run/a b": b"1", "run/deep/c": b"2", "run2/d": b"3"}
    folder = paths.parse("gs://bucket/run")
    assert paths.names(folder) == ["a b", "deep"]
    with on_disk(folder) as copy:
        assert [(copy / name).read_bytes() for name in ("a b", "deep/c")] == [b"1", b"2"]
    remove_folder(folder)
    assert not copy.exists()
    assert sorted(bucket.objects) == ["run/", "run2/d"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train --config smoke --workdir s3://bucket/run", "only gs:// buckets"),
        ("train --config smoke --workdir gs://", "gs://BUCKET/PATH"),
        ("train --config smoke --workdir gs://absent/run", "no such bucket"),
        ("train --config smoke --workdir gs://private/run", "gcloud auth"),
        ("train --config smoke --workdir run --config.data.cache=gs://bucket/c", "must be on a disk"),
        ("train --config smoke --workdir run --config.data.folders=gs://bucket/p", "copy or mount gs://bucket/p"),
        ("export gs://bucket/nothing -o m.safetensors", "no model gs://bucket/nothing"),
        ("degrade --data photos --protocol bicubic -o gs://bucket/set", "cannot go to gs://"),
    ],
)
def test_a_url_that_cannot_be_used_gets_one_line_and_no_folder(udke, bucket, photos, monkeypatch, command, message):
    monkeypatch.chdir(photos.parent)
    status, _, err = udke(*command.split())
    assert status == 1, err
    assert message in err.splitlines()[-1]
    assert list(Path().glob("*:")) == []


def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "file").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left"):
        write_bytes(tmp_path / "file", b"new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_mount_without_renames_is_refused_and_keeps_its_file(udke, mount):
    mount.mkdir()
    (mount / "file").write_text("old")
    with pytest.raises(OSError, match=r"cannot rename .* gs://"):
        write_bytes(mount / "file", b"new")
    assert [path.read_text() for path in mount.iterdir()] == ["old"]
    status, _, err = udke("train", "--config", "smoke", "--workdir", mount / "run")
    assert (status, "cannot rename" in err) == (1, True)


def test_a_write_goes_in_small_chunks_and_a_network_fault_is_no_refusal(bucket, monkeypatch):
    from google.auth.exceptions import TransportError
    from google.cloud.storage import Blob

    def upload(blob, *_, retry):
        assert (blob.chunk_size, retry.timeout) == (8 * 2**20, 1800)
        raise TransportError("no route")

    monkeypatch.setattr(Blob, "upload_from_string", upload)
    with pytest.raises(OSError, match="no route") as caught:
        paths.parse("gs://bucket/a").write_bytes(b"")
    assert not isinstance(caught.value, PermissionError)
