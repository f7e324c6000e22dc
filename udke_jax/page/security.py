"""Letting through only the requests that the page makes.

Gradio has no setting for this. Left alone, it fetches any public URL that a visitor gives as a file, and takes
uploads that nothing deletes.
"""

from __future__ import annotations

import ipaddress
import json
import re
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.requests import ClientDisconnect, Request
from starlette.responses import PlainTextResponse

if TYPE_CHECKING:
    from pathlib import Path

    from starlette.types import ASGIApp, Message, Receive, Scope, Send


_ROUTES = {
    "GET": r"/|/(theme\.css|favicon\.ico|config)|/(assets|static|svelte)/.+|/download/\w+"
    r"|/gradio_api/(info|app_id|queue/data)",
    "POST": r"/gradio_api/(queue/join|run/\w+)",
    "PUT": r"/upload/\w+",
    "DELETE": r"/upload/\w+",
}
_LARGEST_EVENT = 2**14  # Bytes.
_HEADERS = {
    # Whatever a later Gradio asks for, the browser loads nothing from elsewhere.
    "Content-Security-Policy": "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}


class Gate:
    def __init__(self, app: ASGIApp, folder: Path, local: bool) -> None:
        self.app, self.local = app, local
        self.pictures = re.escape(f"/gradio_api/file={folder.as_posix()}") + r"/(\w+/)+\w+\.png"

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self.app(scope, receive, send)
        request, body, private = Request(scope, receive), None, scope["path"].startswith(("/gradio_api", "/download"))
        try:
            self._check(request)
            if request.method == "POST":
                body = await _event(request)
        except (ValueError, RecursionError, ClientDisconnect) as error:
            return await PlainTextResponse(f"refused: {error}", 403)(scope, receive, send)

        async def replay() -> Message:
            nonlocal body
            if body is None:
                return await receive()
            message, body = {"type": "http.request", "body": body}, None
            return message

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS | ({"Cache-Control": "no-store"} if private else {}))
            await send(message)

        await self.app(scope, replay, send_with_headers)

    def _check(self, request: Request) -> None:
        host, path = request.headers.get("host", ""), request.scope["path"].replace("\\", "/")
        # Another site's script could otherwise reach loopback, through a name that it points there.
        if self.local and not is_loopback(urlsplit(f"//{host}").hostname or ""):
            raise ValueError("this server answers only as localhost; start it with --host to serve other names")
        if urlsplit(request.headers.get("origin", f"//{host}")).netloc != host:
            raise ValueError("the request comes from another site")
        picture = request.method == "GET" and re.fullmatch(self.pictures, path)
        if not (picture or (request.method in _ROUTES and re.fullmatch(_ROUTES[request.method], path))):
            raise ValueError("this is no part of the page")


async def _event(request: Request) -> bytes:
    """The body, if its values are plain. Gradio takes some objects for files, and goes to get them."""
    body = b""
    async for chunk in request.stream():
        body += chunk
        if len(body) > _LARGEST_EVENT:
            raise ValueError("the request is too long")
    match json.loads(body):
        case {"data": [*values]} if not any(isinstance(value, dict | list) for value in values):
            return body
    raise ValueError("the page's settings are only numbers and text")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
