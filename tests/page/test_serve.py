import signal
import socket
import sys

import pytest


@pytest.fixture(autouse=True)
def own_process(monkeypatch):
    """The command sets its handlers for good."""
    monkeypatch.setattr(signal, "signal", lambda *_: None)


def test_a_missing_extra_gets_the_install_command(udke, monkeypatch):
    monkeypatch.delitem(sys.modules, "udke_jax.page.server", raising=False)
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    status, _, err = udke("serve", "--port=0", "--model=compact_x2")
    assert status == 1, err
    assert "pip install '.[page]'" in err


def test_what_stops_it_from_starting_is_named(udke):
    pytest.importorskip("starlette")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        for flag, cause in (
            (f"--port={port}", f"cannot listen on 127.0.0.1, port {port}"),
            ("--port=70000", "from 0 to 65535"),
            ("--max-upload=0", "positive number"),
            ("--model=absent", "no model absent"),
        ):
            status, out, err = udke("serve", "--port=0", "--model=compact_x2", flag)
            assert status == 1, err
            assert out == ""
            assert cause in err
