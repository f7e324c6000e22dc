"""Putting the page, the file transfers and the gate together under one web server."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import gradio as gr
import uvicorn
from fastapi import FastAPI

from udke_jax.page import address, gate, layout, transfer
from udke_jax.page.actions import Actions

if TYPE_CHECKING:
    import socket
    from collections.abc import Callable

    from udke_jax.page.settings import Offer
    from udke_jax.page.visits import Visits
    from udke_jax.page.worker import Worker

_HERE = Path(__file__).parent


def run(
    listener: socket.socket, offer: Offer, visits: Visits, worker: Worker, megabytes: float, ready: Callable[[], object]
) -> None:
    # Mounted, since Gradio's `launch` is what shares, checks for versions and reports home.
    app = gr.mount_gradio_app(
        FastAPI(routes=[*transfer.routes(visits, megabytes)], openapi_url=None),
        layout.build(Actions(offer, visits, worker), megabytes),
        "/",
        theme=gr.themes.Default(
            primary_hue="violet", font=["system-ui", "sans-serif"], font_mono=["ui-monospace", "monospace"]
        ).set(
            body_text_color_subdued="*neutral_500", block_title_text_color="*neutral_800", color_accent="*primary_600"
        ),
        css_paths=_HERE / "page.css",
        favicon_path=str(_HERE / "icon.svg"),
        footer_links=[],
        run_history=False,
        enable_monitoring=False,
        show_error=False,
        ssr_mode=False,
        mcp_server=False,
        pwa=False,
    )

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            await super().startup(sockets)
            ready()

        async def on_tick(self, counter: int) -> bool:
            if counter % 100 == 0:
                visits.end_idle()
            return await super().on_tick(counter)

        async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
            visits.end_all()
            for connection in list(self.server_state.connections):  # An open page never hangs up by itself.
                connection.transport.abort()
            await super().shutdown(sockets)

    guarded = gate.Gate(app, visits.folder, local=address.is_loopback(listener.getsockname()[0]))
    Server(uvicorn.Config(guarded, log_level="warning", ws="none", timeout_graceful_shutdown=5)).run([listener])
