"""Starting and stopping the server."""

from __future__ import annotations

import contextlib
import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from udke_jax.io.extras import require
from udke_jax.page.visits import Visits
from udke_jax.page.worker import Worker

if TYPE_CHECKING:
    import socket
    from collections.abc import Callable

    from udke_jax.page.settings import Offer


def serve(listener: socket.socket, offer: Offer, megabytes: float, ready: Callable[[], object]) -> None:
    """Until interrupted. Every upload and result is in one private folder, which is deleted then."""
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="udke-serve-"))).resolve()
        _keep_gradio_offline(folder)
        require("gradio", "page")
        from udke_jax.page import app

        visits, worker = Visits(folder), Worker()
        stack.callback(worker.close)
        stack.callback(visits.end_all)
        app.run(listener, offer, visits, worker, megabytes, ready)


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
