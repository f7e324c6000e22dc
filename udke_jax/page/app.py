"""The web server: the page, and its own routes for files, since Gradio's would alter their names and keep them."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import gradio as gr
import uvicorn
from fastapi import FastAPI
from starlette.requests import ClientDisconnect
from starlette.responses import FileResponse, PlainTextResponse, Response
from starlette.routing import Route

from udke_jax.page import layout, security
from udke_jax.page.actions import Actions
from udke_jax.reporting.text import printable

if TYPE_CHECKING:
    import socket
    from collections.abc import Callable

    from starlette.requests import Request

    from udke_jax.page.jobs import Visits, Worker
    from udke_jax.page.settings import ServedModels


_STATIC = Path(__file__).parent / "static"


def run(
    listener: socket.socket,
    served: ServedModels,
    visits: Visits,
    worker: Worker,
    megabytes: float,
    ready: Callable[[], object],
) -> None:
    # Mounted, since Gradio's `launch` is what shares, checks for versions and reports home.
    app = gr.mount_gradio_app(
        FastAPI(routes=[*routes(visits, megabytes)], openapi_url=None),
        layout.build(Actions(served, visits, worker), megabytes),
        "/",
        theme=gr.themes.Default(
            primary_hue="violet", font=["system-ui", "sans-serif"], font_mono=["ui-monospace", "monospace"]
        ).set(
            body_text_color_subdued="*neutral_500", block_title_text_color="*neutral_800", color_accent="*primary_600"
        ),
        css_paths=_STATIC / "page.css",
        favicon_path=str(_STATIC / "icon.svg"),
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

    guarded = security.Gate(app, visits.folder, local=security.is_loopback(listener.getsockname()[0]))
    Server(uvicorn.Config(guarded, log_level="warning", ws="none", timeout_graceful_shutdown=5)).run([listener])


def routes(visits: Visits, megabytes: float) -> list[Route]:
    async def upload(request: Request) -> Response:
        key, limit = request.path_params["key"], megabytes * 1e6
        name = printable(request.query_params.get("name", "")).rpartition("/")[2][-255:] or "picture"
        refusal = f"{name}: the file is past this server's limit of {megabytes:g} MB, which --max-upload sets"
        # The page states the size of a file that is too large, and does not send it.
        stated = request.query_params.get("size", "")
        if stated.isdecimal() and float(stated) > limit:
            visits.end(key)
            return PlainTextResponse(refusal, 413)
        try:
            visit = visits.begin(key, name)
        except ValueError as error:
            return PlainTextResponse(str(error), 503)
        try:
            with visit.upload.open("wb") as file:
                async for chunk in request.stream():
                    if file.tell() + len(chunk) > limit:
                        break
                    file.write(chunk)
                else:
                    file.close()
                    visit.received = True
                    return Response(status_code=204)
            failure = PlainTextResponse(refusal, 413)
        except (OSError, ClientDisconnect) as error:
            cause = getattr(error, "strerror", None) or "the connection was lost"
            failure = PlainTextResponse(f"{name}: the upload failed: {cause}", 500)
        visits.end(key, only=visit)
        return failure

    async def download(request: Request) -> Response:
        visit = visits.get(request.path_params["key"])
        if not (visit and visit.whole):
            return PlainTextResponse("this result has been deleted; drop the picture again", 404)
        return FileResponse(visit.whole.file, filename=visit.whole.name, media_type="application/octet-stream")

    async def leave(request: Request) -> Response:
        visits.end(request.path_params["key"])
        return Response(status_code=204)

    return [
        Route("/upload/{key}", upload, methods=["PUT"]),
        Route("/upload/{key}", leave, methods=["DELETE"]),
        Route("/download/{key}", download),
    ]
