import os
from pathlib import Path

import pytest

from udke_jax.model import store
from udke_jax.storage.outputs import check_outputs


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("top/in").mkdir(parents=True)
    Path("top/in/a").touch()
    Path("old").touch()
    os.link("top/in/a", "hard")
    Path("soft").symlink_to("top/in/a")
    Path("door").symlink_to("top/in")
    Path("broken").symlink_to("nowhere")
    Path("loop").symlink_to("loop")


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize(
    ("outputs", "source", "message"),
    [
        *(([name], "top/in/a", "is an input") for name in ("top/in/a", "top/../top/in/a", "hard", "soft", "door/a")),
        (["old", "top/in/a"], "soft", "is an input"),
        (["top"], "door/a", "holds the input"),
        (["door/new/b"], "top/in", "inside the input"),
        (["new", "NEW"], "old", "twice"),
    ],
)
def test_an_input_is_never_an_output_under_any_name(outputs, source, message, overwrite):
    with pytest.raises(ValueError, match=message):
        check_outputs(map(Path, outputs), [Path(source)], overwrite)


@pytest.mark.parametrize("name", ["old", "broken", "loop"])
def test_what_exists_is_replaced_only_on_request(name):
    outputs = [Path("top/in/new"), Path(name)]
    with pytest.raises(FileExistsError, match=f"{name} exists; pass --overwrite"):
        check_outputs(outputs, [Path("top/in/a")])
    check_outputs(outputs, [Path("top/in/a")], overwrite=True)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (("export", "top", "-o", "old"), "old exists"),
        (("export", "top", "-o", "top/latest.safetensors", "--overwrite"), "is an input"),
        (("export", "top/best.safetensors", "-o", "top/best.safetensors", "--half", "--overwrite"), "is an input"),
        (("import-torch", "top", "-o", "old"), "old exists"),
        (("import-torch", "top", "-o", "top/in/x.pth", "--overwrite"), "is an input"),
        (("demo",), "udke-demo.png exists"),
    ],
)
def test_the_commands_follow_the_rule(udke, command, message):
    content = store.locate("compact_x2").read_bytes()
    files = [Path(name) for name in ("top/best.safetensors", "top/latest.safetensors", "top/in/x.pth", "udke-demo.png")]
    for file in files:
        file.write_bytes(content)
    status, _, err = udke(*command)
    assert (status, message in err) == (1, True)
    assert {file.read_bytes() for file in files} == {content}
