"""The real command, visited by a real browser."""

import base64
import http.client
import importlib.util
import io
import json
import os
import re
import shlex
import shutil
import struct
import subprocess
import sys
import time
import zlib
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms

pytestmark = pytest.mark.long

PATIENCE = 300  # Seconds.
QUIET = [
    *("--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"),
    *("--disable-gpu", "--no-first-run", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
]
# The server runs this first, through --parts, and so says when it looks up or calls anyone.
WATCH = """
import sys
EVENTS = ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname", "socket.sendto")
sys.addaudithook(lambda event, args: event in EVENTS and print("network:", event, args, file=sys.stderr, flush=True))
"""
SEND = """([kind, name, content]) => {
    const data = new DataTransfer();
    data.items.add(new File([Uint8Array.from(atob(content), (c) => c.charCodeAt(0))], name));
    const options = { clipboardData: data, dataTransfer: data, bubbles: true, cancelable: true };
    document.body.dispatchEvent(new (kind === "paste" ? ClipboardEvent : DragEvent)(kind, options));
}"""


class Server(NamedTuple):
    url: str
    folder: Path
    process: subprocess.Popen

    def files(self):
        return [name for root in self.folder.glob("udke-serve-*") for _, _, names in os.walk(root) for name in names]

    def ask(self, method, path, body=None, **headers):
        connection = http.client.HTTPConnection(urlsplit(self.url).netloc, timeout=PATIENCE)
        connection.request(method, path, body, headers)
        with connection.getresponse() as response:
            return response.status, response.read().decode()


def need(found, what):
    if not found:
        (pytest.fail if os.environ.get("UDKE_REQUIRE_BROWSER") else pytest.skip)(f"{what} is not installed")


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    need(importlib.util.find_spec("gradio"), "the page extra")
    folder = tmp_path_factory.mktemp("server")
    (folder / "watch.py").write_text(WATCH)
    (folder / "secret.png").write_text("private")
    # What a user may have set for other Gradio apps must not count.
    careless = {"GRADIO_ANALYTICS_ENABLED": "True", "GRADIO_ALLOWED_PATHS": str(folder), "TMPDIR": str(folder)}
    command = [sys.executable, "-m", "udke_jax", "serve", "--port=0", "--max-upload=1", "--parts=watch.py"]
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(command, cwd=folder, env=os.environ | careless, stdout=subprocess.PIPE, stderr=log) as process,
    ):
        try:
            address = re.search(r"http://127\.0\.0\.1:\d+", process.stdout.readline().decode())
            assert address, (folder / "log").read_text()
            yield Server(address[0], folder, process)
        finally:
            process.kill()


@pytest.fixture(scope="module")
def browser():
    need(importlib.util.find_spec("playwright"), "Playwright")
    need(shutil.which("chromium"), "Chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET, timeout=1000 * PATIENCE)


@pytest.fixture
def page(browser, server):
    """Each visit must stay on the server, raise nothing, and leave no file behind."""
    page, requested, faults = browser.new_page(viewport={"width": 1366, "height": 768}), [], []
    page.set_default_timeout(1000 * PATIENCE)
    page.on("request", lambda request: requested.append(request.url))
    page.on("response", lambda response: response.status == 403 and faults.append(response.url))
    page.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message.text))
    page.on("pageerror", faults.append)
    page.goto(server.url)
    page.wait_for_selector(".drop")
    yield page
    page.goto("about:blank")
    until(lambda: not server.files())
    page.close()
    assert requested
    assert [url for url in requested if not url.startswith((f"{server.url}/", "data:", f"blob:{server.url}"))] == []
    assert faults == []


def send(page, kind, path):
    page.evaluate(SEND, [kind, path.name, base64.b64encode(path.read_bytes()).decode()])


def shown(page):
    sources = [image.get_attribute("src") for image in page.locator("#slider img").all()]
    return [np.asarray(Image.open(io.BytesIO(page.request.get(source).body()))) for source in sources]


def test_the_download_is_what_the_command_on_the_page_writes(page, server, photo, udke, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = tmp_path / "-<img src=x onerror=alert(1)> ${7+7} {{x}} it's #1 é.tif"
    pixels = photo[60:108, 180:228].astype(np.uint16) * 257
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    tifffile.imwrite(source, np.stack([pixels] * 2), photometric="rgb", iccprofile=profile, resolution=(300, 300))
    page.set_input_files(".drop input", source)
    page.wait_for_selector(".done")
    assert page.text_content(".done b") == source.name
    assert page.locator("img[src=x]").count() == 0
    assert "--noise" not in page.text_content(".command")

    page.get_by_label("number input for Strength").fill("0.65")
    page.get_by_label("Noise").fill("3")
    page.keyboard.press("Enter")
    page.wait_for_selector(".command:has-text('--strength 0.65 --noise 3')")
    page.get_by_label("Kernel").fill("gaussian:1.2")
    page.keyboard.press("Enter")
    page.wait_for_selector(".command:has-text('--kernel gaussian:1.2')")
    with page.expect_download() as download:
        page.click(".download")
    status, out, err = udke(*shlex.split(page.text_content(".command"))[1:], "--json")
    facts = json.loads(out)
    result = tifffile.imread(facts["output"])
    assert (status, result.dtype, result.shape) == (0, np.uint16, (96, 96, 3))
    assert download.value.path().read_bytes() == Path(facts["output"]).read_bytes()
    assert download.value.suggested_filename.endswith("it's #1 é_x2.tif")
    assert page.locator(".warning").all_text_contents() == err.replace(f"{source.name}: ", "").splitlines() != []
    assert page.text_content(".noise") == "3.00"
    assert page.eval_on_selector(".kernel", "image => image.naturalWidth") == len(facts["kernel"])

    plain, ours = shown(page)
    assert np.array_equal(ours, np.rint(result / 257))
    assert np.array_equal(plain, Image.fromarray(photo[60:108, 180:228]).resize((96, 96), Image.Resampling.BICUBIC))
    page.wait_for_function("[...document.querySelectorAll('#slider img')].every(image => image.naturalWidth)")
    top = page.locator("#slider img").last
    before, box = top.evaluate("image => image.style.clipPath"), top.bounding_box()
    page.get_by_test_id("slider").hover()
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * 0.4, box["y"] + box["height"] / 2, steps=3)
    page.mouse.up()
    until(lambda: top.evaluate("image => image.style.clipPath") != before)

    page.set_viewport_size({"width": 390, "height": 844})
    page.wait_for_function("document.documentElement.scrollWidth <= 390")
    assert "upload" in server.files()


def test_bad_files_get_the_commands_message_and_the_page_goes_on(page, server, photo, udke, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    good, cut, huge, heavy = map(Path, ("good.png", "<b>cut.png", "huge.png", "heavy.png"))
    Image.fromarray(photo[:48, :48]).save(good)
    content = good.read_bytes()
    header = b"IHDR" + struct.pack(">II", 20000, 20000) + content[24:29]
    cut.write_bytes(content[: len(content) // 2])
    huge.write_bytes(content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:])
    heavy.write_bytes(content.ljust(1_000_001))
    for path in (cut, huge):
        send(page, "drop", path)
        message = page.locator(".error", has_text=path.name).text_content()
        assert udke("upscale", path, "-o", "out.png")[::2] == (1, message + "\n")
        assert not server.files()
    page.set_input_files(".drop input", heavy)
    page.wait_for_selector(".error:has-text('limit of 1 MB')")
    send(page, "paste", good)
    page.wait_for_selector(".done:has-text('good.png')")


def test_a_large_photo_gets_a_preview_and_its_full_run_can_be_cancelled(page, photo, tmp_path):
    Image.fromarray(photo).resize((2000, 1500)).save(tmp_path / "large.jpg")
    page.set_input_files(".drop input", tmp_path / "large.jpg")
    page.click(".map", position={"x": 3, "y": 3})
    page.wait_for_selector(".command:has-text('--region 0,0,288,192')")
    assert [image.shape for image in shown(page)] == [(384, 576, 3)] * 2
    assert page.locator(".download").count() == 0

    page.click("#whole")
    page.wait_for_selector("#status:has-text('Restoring the picture') progress[value]")
    assert page.get_by_label("Noise").is_disabled()
    page.click("#cancel")
    page.wait_for_selector("#status:has-text('Cancelled') >> nth=0")
    page.wait_for_selector("#whole")
    assert page.locator(".download").count() == 0
    assert page.get_by_label("number input for Scale").input_value() == "2"


def test_ten_tabs_of_one_browser_all_work_and_closing_them_deletes_their_pictures(browser, server, photo, tmp_path):
    Image.fromarray(photo[:48, :48]).save(tmp_path / "a.png")
    context = browser.new_context()
    context.set_default_timeout(1000 * PATIENCE)
    tabs = [context.new_page() for _ in range(10)]
    for tab in tabs:
        tab.goto(server.url)
        tab.wait_for_selector(".drop")
    for tab in tabs:
        tab.bring_to_front()
        send(tab, "drop", tmp_path / "a.png")
        tab.wait_for_selector(".done")
    assert server.files().count("result") == 10
    for tab in tabs:
        tab.close(run_before_unload=True)
    until(lambda: not server.files())
    context.close()


def test_only_the_pages_own_requests_are_served(server):
    def event(value):
        return json.dumps({"data": [value, 2, 1, ""], "fn_index": 0, "session_hash": "a"})

    (private,) = server.folder.glob("udke-serve-*")
    assert server.ask("GET", "/")[0] == 200
    for request, headers in (
        (("GET", f"/gradio_api/file={server.folder}/secret.png"), {}),
        (("GET", f"/gradio_api/file={private}/../secret.png"), {}),
        (("GET", f"/gradio_api/file={server.url}/favicon.ico"), {}),
        (("POST", "/gradio_api/upload", "{}"), {}),
        (("POST", "/gradio_api/queue/join", event({"path": server.url, "meta": {"_type": "gradio.FileData"}})), {}),
        (("GET", "/"), {"Host": "elsewhere.invalid"}),
        (("PUT", "/upload/a", "x"), {"Origin": "http://elsewhere.invalid"}),
    ):
        status, text = server.ask(*request, **headers)
        assert (status, text[:8]) == (403, "refused:"), request
    assert server.ask("PUT", "/upload/a?name=a.png&size=1", bytes(1_000_001))[0] == 413
    assert server.ask("GET", "/download/a")[0] == 404
    assert not server.files()


def test_the_server_called_nobody_and_deletes_everything_when_it_is_stopped(server):
    """This ends the server, so it comes last."""
    assert server.ask("PUT", "/upload/a?name=a.png", "x")[0] == 204
    assert server.files()
    server.process.terminate()
    assert server.process.wait(PATIENCE) == 0
    assert not list(server.folder.glob("udke-serve-*"))
    assert not re.search("network:|Traceback", (server.folder / "log").read_text())
