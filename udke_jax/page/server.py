"""Starting and stopping the server."""

from __future__ import annotations

import contextlib
import os
import socket
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from udke_jax.errors import require
from udke_jax.page.jobs import Visits, Worker

if TYPE_CHECKING:
    import socket
    from collections.abc import Callable

    from udke_jax.page.settings import ServedModels
_PORTS = range(7860, 7880)


def serve(listener: socket.socket, served: ServedModels, megabytes: float, ready: Callable[[], object]) -> None:
    """Until interrupted. Every upload and result is in one private folder, which is deleted then."""
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="udke-serve-"))).resolve()
        _keep_gradio_offline(folder)
        require("gradio", "page")
        from udke_jax.page import app

        visits, worker = Visits(folder), Worker()
        stack.callback(worker.close)
        stack.callback(visits.end_all)
        app.run(listener, served, visits, worker, megabytes, ready)


def _keep_gradio_offline(folder: Path) -> None:
    """Gradio reads these as it is imported. Settings meant for the user's other apps could open this one up."""
    for name in [name for name in os.environ if name.startswith("GRADIO_")] + ["SPACE_ID", "SYSTEM"]:
        os.environ.pop(name, None)
    os.environ.update(
        GRADIO_ANALYTICS_ENABLED="False",  # The version check too.
        GRADIO_TEMP_DIR=str(folder),
        HF_HUB_OFFLINE="1",
        HF_HUB_DISABLE_TELEMETRY="1",
    )


def listen(host: str, port: int | None) -> socket.socket:
    """On this port, or else the first usual one that is free."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    for candidate in _PORTS if port is None else [port]:
        try:
            return socket.create_server((host, candidate), family=family)
        except OSError as error:
            failure = error
    cause = str(failure.strerror or failure).partition(" (while")[0]
    raise OSError(f"cannot listen on {host}, port {candidate}: {cause}; choose another --port or --host") from failure
