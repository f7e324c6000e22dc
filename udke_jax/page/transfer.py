"""Taking the upload and handing out the download. Gradio's own routes would alter names and keep the files."""

from __future__ import annotations

from typing import TYPE_CHECKING

from starlette.requests import ClientDisconnect
from starlette.responses import FileResponse, PlainTextResponse, Response
from starlette.routing import Route

from udke_jax.io.text import printable

if TYPE_CHECKING:
    from starlette.requests import Request

    from udke_jax.page.visits import Visits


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

    return [Route("/upload/{key}", upload, methods=["PUT"]), Route("/download/{key}", download)]
