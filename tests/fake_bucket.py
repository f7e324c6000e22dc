"""As much of Google Cloud Storage's JSON API as its client needs for our calls, on loopback."""

import base64
import email
import json
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

import google_crc32c


class Store(ThreadingHTTPServer):
    """One bucket, named `bucket`. Any other is absent, except `private`, which refuses."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.objects = {}
        self.before_write = lambda name: None  # It may return a status to fail with.


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def reply(self, status, content=b""):
        body = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def do_GET(self):
        url, objects = urlsplit(self.path), self.server.objects
        body, query = self.rfile.read(int(self.headers.get("Content-Length", 0))), dict(parse_qsl(url.query))
        bucket, _, name = url.path.partition("/b/")[2].partition("/o")
        name = unquote(name[1:])
        if bucket != "bucket" or (name and name not in objects):
            self.reply(403 if bucket == "private" else 404)
        elif self.command == "POST":
            self.upload(body)
        elif self.command == "DELETE":
            del objects[name]
            self.reply(204)
        elif name:
            self.reply(200, objects[name] if query.get("alt") == "media" else {"name": name})
        else:
            prefix = query.get("prefix", "")
            below = sorted(key[len(prefix) :] for key in list(objects) if key.startswith(prefix))
            deep = {key for key in below if "delimiter" in query and "/" in key}
            items = [{"name": prefix + key} for key in below if key not in deep]
            self.reply(200, {"items": items, "prefixes": sorted({f"{prefix}{key.split('/')[0]}/" for key in deep})})

    do_POST = do_DELETE = do_GET

    def upload(self, body):
        boundary = email.message_from_string(f"Content-Type: {self.headers['Content-Type']}").get_boundary()
        head, content = (part.partition(b"\r\n\r\n")[2][:-2] for part in body.split(f"--{boundary}".encode())[1:3])
        name = json.loads(head)["name"]
        if status := self.server.before_write(name):
            self.reply(status)
        else:
            self.server.objects[name] = content
            self.reply(
                200, {"name": name, "crc32c": base64.b64encode(google_crc32c.Checksum(content).digest()).decode()}
            )
