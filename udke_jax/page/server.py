"""The web server: one static page, and an address for each job. Every request is answered at once."""

import contextlib
import ipaddress
import math
import socket
import time
from collections.abc import Callable
from pathlib import Path

import uvicorn
from starlette.applications import Starlette
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import FileResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp, Receive, Scope, Send

from udke_jax.choices import KERNELS, LARGEST_SCALE, MOST_FRAMES
from udke_jax.imagefiles import formats
from udke_jax.page import frame_path
from udke_jax.page.jobs import RELOAD, Job, Jobs, private_folder
from udke_jax.page.worker import Setup, Worker
from udke_jax.reporting.text import printable

_PORTS = range(7860, 7880)
_HEADERS = [
    ("Content-Security-Policy", "default-src 'self'; frame-ancestors 'none'"),
    ("Cross-Origin-Resource-Policy", "same-origin"),
    ("X-Content-Type-Options", "nosniff"),
    ("Cache-Control", "no-store"),
]
_GONE = (
    "The server no longer holds this picture: it was restarted, or the page was closed or unused for an hour. "
    "Drop the picture again."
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


def serve(listener: socket.socket, setup: Setup, megabytes: float, say: Callable[[str], object]) -> None:
    """Until interrupted, which deletes every upload and result."""
    host, port = listener.getsockname()[:2]
    name = f"[{host}]" if ":" in host else host
    # Another site's script could otherwise reach loopback, through a name that it points there.
    names = ["localhost", "127.0.0.1", "[::1]", name]
    if not ipaddress.ip_address(host).is_loopback:
        names = ["*"]
        say(f"warning: anyone who can reach {host} can use this page; it has no password and no encryption")

    with private_folder() as root, contextlib.closing(Worker(setup)) as worker:
        jobs = Jobs(root, worker)
        app = Starlette(
            routes=_routes(jobs, worker.wait_for_models(), megabytes),
            middleware=[Middleware(TrustedHostMiddleware, allowed_hosts=names), Middleware(_refuse_other_sites)],
            max_body_size=round(megabytes * 1e6),
        )

        class Server(uvicorn.Server):
            async def on_tick(self, counter: int) -> bool:
                jobs.tick()
                return await super().on_tick(counter)

        config = uvicorn.Config(
            app, log_level="warning", headers=_HEADERS, lifespan="off", ws="none", timeout_graceful_shutdown=1
        )
        print(f"Serving on http://{name}:{port} (Ctrl+C stops it)", flush=True)
        Server(config).run([listener])


def _refuse_other_sites(app: ASGIApp) -> ASGIApp:
    async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        if "origin" in headers and headers["origin"].partition("://")[2] != headers.get("host"):
            await PlainTextResponse("refused: the request comes from another site", 403)(scope, receive, send)
        else:
            await app(scope, receive, send)

    return guarded


def _routes(jobs: Jobs, models: dict[str, int | None], megabytes: float) -> list[Route | Mount]:
    """A page makes up each job's key, so that it can repeat any request whose answer was lost."""

    def find(request: Request) -> Job:
        job = jobs.by_key.get(request.path_params["key"])
        if not (job and job.received):
            raise HTTPException(404, _GONE)
        job.closes_at = math.inf
        return job

    async def offer(request: Request) -> Response:
        choices = {"models": list(models.items()), "kernels": KERNELS, "largestScale": LARGEST_SCALE}
        return JSONResponse(choices | {"formats": formats.NAMES, "megabytes": megabytes, "mostFrames": MOST_FRAMES})

    def name_of(request: Request) -> str:
        return printable(request.query_params.get("name", "")).rpartition("/")[2][-255:] or "picture"

    async def receive(request: Request, job: Job, path: Path) -> None:
        """A job's pictures together stay within the limit."""
        room = megabytes * 1e6 - sum(other.stat().st_size for other in path.parent.iterdir() if other != path)
        try:
            with path.open("wb") as file:
                async for chunk in request.stream():
                    room -= file.write(chunk)
                    if room < 0:
                        raise HTTPException(413, f"the files are past this server's limit of {megabytes:g} MB")
        except (OSError, ClientDisconnect) as error:
            raise HTTPException(507, f"{name_of(request)}: the upload failed: {error}") from error

    async def upload(request: Request) -> Response:
        try:
            job = jobs.add(request.path_params["key"], name_of(request))
        except (ValueError, OSError) as error:
            raise HTTPException(507, f"{name_of(request)}: the upload failed: {error}") from error
        try:
            await receive(request, job, job.upload)
            job.received = True
        finally:
            if not job.received:
                job.closes_at = 0
        return JSONResponse(job.state())

    async def add_frame(request: Request) -> Response:
        """In order, before the first run. The last one may be sent again."""
        job = find(request)
        index = request.path_params["index"]
        if job.run or index - len(job.frames) not in (0, 1) or not 0 < index < MOST_FRAMES:
            raise HTTPException(409, f"a job takes up to {MOST_FRAMES} pictures, in order and before it starts")
        job.frames.pop(index, None)
        await receive(request, job, frame_path(job.upload, index))
        job.frames[index] = name_of(request)
        return JSONResponse(job.state())

    async def state(request: Request) -> Response:
        return JSONResponse(find(request).state())

    async def run(request: Request) -> Response:
        query = request.query_params
        jobs.start(find(request), query.get("settings", ""), query.get("region", ""), "whole" in query)
        return await state(request)

    async def cancel(request: Request) -> Response:
        find(request).cancel()
        return await state(request)

    async def close(request: Request) -> Response:
        find(request).closes_at = time.monotonic() + RELOAD
        return Response()

    async def delete(request: Request) -> Response:
        jobs.remove(request.path_params["key"])
        return Response()

    async def file(request: Request) -> Response:
        """A name is only ever compared with those of the job's own files."""
        job = find(request)
        job.used = time.monotonic()
        for folder in job.folders():
            for path in (jobs.root / folder).glob("*"):
                if f"{folder}/{path.name}" == request.path_params["file"]:
                    return FileResponse(path, media_type="image/png" if path.suffix else "application/octet-stream")
        raise HTTPException(404, "this result has been replaced")

    return [
        Route("/offer", offer),
        Route("/jobs/{key}", state),
        Route("/jobs/{key}", upload, methods=["PUT"]),
        Route("/jobs/{key}/frames/{index:int}", add_frame, methods=["PUT"]),
        Route("/jobs/{key}", delete, methods=["DELETE"]),
        *(Route(f"/jobs/{{key}}/{action.__name__}", action, methods=["POST"]) for action in (run, cancel, close)),
        Route("/jobs/{key}/{file:path}", file),
        Mount("/", StaticFiles(directory=Path(__file__).with_name("static"), html=True)),
    ]
