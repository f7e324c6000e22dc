import pytest

from udke_jax.photo import batch


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("*.png", ["a.png", "b1.png", "b[1].png"]),
        ("a.*", ["a.png"]),
        ("b[1].png", ["b[1].png"]),
        ("b[0-9].png", ["b1.png"]),
        ("trip [2]/*.jpg", ["trip [2]/c.jpg"]),
        ("**/*.jpg", ["trip [2]/c.jpg", "trip [2]/day/d.jpg"]),
        ("trip*/**", ["trip [2]/c.jpg", "trip [2]/day"]),
        ("tr*", ["trip [2]"]),
        ("*.tif", ["*.tif"]),
    ],
)
def test_wildcards_are_expanded_unless_a_file_has_that_name(tmp_path, monkeypatch, pattern, expected):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "trip [2]/day").mkdir(parents=True)
    (tmp_path / "trip [2]/day/loop").symlink_to("..")
    for name in ("a.png", "._a.png", "a.xmp", "b1.png", "b[1].png", "trip [2]/c.jpg", "trip [2]/day/d.jpg"):
        (tmp_path / name).touch()
    assert [path.as_posix() for path in batch.expand(pattern)] == expected
