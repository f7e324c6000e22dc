import pytest
from carrying import saved, tiff

from udke_jax.imagefiles import formats


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("a.NEF", tiff()),
        ("a", b"II*\0\x10\0\0\0CR\2\0"),
        ("a", b"\0\0\0\x18ftypcrx \0\0\0\1crx isom"),
        ("a", b"FUJIFILMCCD-RAW 0201"),
        ("a", b"IIRO\x08\0\0\0"),
        ("a", b"IIU\0\x18\0\0\0"),
    ],
    ids=range(6),
)
def test_camera_raw_is_refused_with_the_way_out(name, start):
    with pytest.raises(ValueError, match="camera RAW file; develop it first"):
        formats.identify(start, name)


def test_only_files_that_claim_to_be_pictures_do(tmp_path):
    others = {"Thumbs.db": b"\xd0\xcf\x11\xe0", "cars.txt": b"BMW and other makes", "a.xmp": b"<x/>", "empty": b""}
    others |= {"a.THM": saved("JPEG"), "a.tif.ovr": tiff(), "a.mp4": b"\0\0\0\x18ftypmp42\0\0\0\0mp42isom"}
    pictures = {"empty.jpg": b"", "no_suffix": saved("PNG"), "a.heic": b"broken"}
    refused = {"a.cr3": b"raw", "a.psd": b"8BPS"}
    for name, content in (others | pictures | refused).items():
        (tmp_path / name).write_bytes(content)
    assert {path.name for path in tmp_path.iterdir() if formats.claims_picture(path)} == {*pictures, *refused}
    assert {path.name for path in formats.list_images(tmp_path)} == {*pictures}


def test_linked_folders_are_followed_and_loops_end(tmp_path):
    for name in ("in/real/a.png", "elsewhere/b.png", "outside.png"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    links = {"alias": "real", "linked": "../elsewhere", "real/back": "..", "up": "..", "ping": "pong", "pong": "ping"}
    for name, target in links.items():
        (tmp_path / "in" / name).symlink_to(target)
    found = [path.relative_to(tmp_path / "in").as_posix() for path in formats.list_images(tmp_path / "in")]
    assert found == ["linked/b.png", "real/a.png"]
