"""The real command, visited by a real browser. `stub_parts.py` says what the pictures' names do."""

import base64
import contextlib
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
import psutil
import pytest
import tifffile
from PIL import Image, ImageCms

from udke_jax.model.store import locate

pytestmark = pytest.mark.long

PATIENCE = 180  # Seconds.
QUIET = [
    *("--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"),
    *("--disable-gpu", "--no-first-run", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
]
SEND = """([kind, names, content]) => {
    const data = new DataTransfer();
    for (const name of names) data.items.add(new File([Uint8Array.from(atob(content), (c) => c.charCodeAt(0))], name));
    const options = { clipboardData: data, dataTransfer: data, bubbles: true, cancelable: true };
    document.body.dispatchEvent(new (kind === "paste" ? ClipboardEvent : DragEvent)(kind, options));
}"""
DONE = "#stage[data-step=done]"
LARGE = 801, 601


class Server(NamedTuple):
    url: str
    folder: Path
    process: subprocess.Popen

    def files(self):
        roots = self.folder.glob("udke-serve-*")
        return [name for root in roots for _, _, names in os.walk(root) for name in names if name != "udke.lock"]

    def lines(self, name):
        path = self.folder / name
        return path.read_text().splitlines() if path.exists() else []

    def let_go(self):
        (self.folder / "go").touch()

    def ask(self, method, path, body=None, **headers):
        with contextlib.closing(http.client.HTTPConnection(urlsplit(self.url).netloc, timeout=PATIENCE)) as connection:
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            return response.status, response.read().decode()


def need(found, what):
    if not found:
        (pytest.fail if os.environ.get("UDKE_REQUIRE_BROWSER") else pytest.skip)(f"{what} is not installed")


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@contextlib.contextmanager
def serving(folder, *flags):
    need(importlib.util.find_spec("starlette"), "the page extra")
    stub = Path(__file__).with_name("stub_parts.py")
    command = [sys.executable, stub, "serve", "--port=0", "--max-upload=1", f"--parts={stub}", *flags]
    environment = os.environ | {"TMPDIR": str(folder)}
    with (
        (folder / "log").open("a") as log,
        subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=log) as process,
    ):
        try:
            address = re.search(r"http://127\.0\.0\.1:\d+", process.stdout.readline().decode())
            assert address, (folder / "log").read_text()
            yield Server(address[0], folder, process)
        finally:
            process.kill()
    assert "network:" not in (folder / "log").read_text()


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("server")) as server:
        yield server


@pytest.fixture(scope="module")
def browser():
    need(importlib.util.find_spec("playwright"), "Playwright")
    need(shutil.which("chromium"), "Chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET, timeout=1000 * PATIENCE)


@contextlib.contextmanager
def visiting(browser, server, **options):
    """Gives a function that opens a tab. Each must stay on the server and raise nothing."""
    context = browser.new_context(**{"viewport": {"width": 1366, "height": 768}} | options)
    context.set_default_timeout(1000 * PATIENCE)
    requested, faults = [], []
    context.on("request", lambda request: requested.append(request.url))
    context.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message.text))
    context.on("weberror", lambda fault: faults.append(fault.error))
    for name in ("go", "pulse", "runs"):
        (server.folder / name).unlink(missing_ok=True)

    def new_tab(url=server.url):
        tab = context.new_page()
        tab.goto(url)
        tab.wait_for_selector("#status:not(:empty)")
        return tab

    try:
        yield new_tab
    finally:
        for tab in context.pages:
            if server.process.poll() is None and urlsplit(tab.url).fragment:
                server.ask("DELETE", f"/jobs/{urlsplit(tab.url).fragment}")
        context.close()
    assert requested
    assert [url for url in requested if not url.startswith(f"{server.url}/")] == []
    assert faults == []


@pytest.fixture
def new_tab(browser, server):
    with visiting(browser, server) as new_tab:
        yield new_tab


@pytest.fixture
def page(new_tab):
    return new_tab()


def png(size=(60, 40)):
    content = io.BytesIO()
    Image.radial_gradient("L").resize(size).convert("RGB").save(content, "PNG")
    return content.getvalue()


def send(page, *names, content=None, kind="drop"):
    page.evaluate(SEND, [kind, names, base64.b64encode(content or png()).decode()])


def done(page, words=""):
    page.wait_for_selector(f"body:has({DONE}) #command:has-text({json.dumps(words)})")


def type_in(page, label, text):
    page.get_by_label(label, exact=True).fill(text)
    page.keyboard.press("Enter")


def shown(page):
    sources = [page.eval_on_selector(name, "image => image.src") for name in ("#before", "#after")]
    return [np.asarray(Image.open(io.BytesIO(page.request.get(source).body()))) for source in sources]


def download(page):
    with page.expect_download() as started:
        page.click("#download")
    return started.value


def controls(page):
    return page.locator("#form label:visible").all_inner_texts()


def zoom(page):
    return page.locator("#after").bounding_box()["width"] / page.locator("#window").bounding_box()["width"]


# With the real models.


def test_the_download_is_what_the_command_on_the_page_writes(page, photo, udke, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = tmp_path / "-real <img src=x onerror=alert(1)> ${7+7} {{x}} it's #1 é.tif"
    pixels = photo[60:108, 180:228].astype(np.uint16) * 257
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    tifffile.imwrite(source, np.stack([pixels] * 2), photometric="rgb", iccprofile=profile, resolution=(300, 300))
    page.set_input_files("#file", source)
    done(page)
    assert page.text_content("#status b") == source.name
    assert page.locator("img[src=x]").count() == 0
    assert "--noise" not in page.text_content("#command")

    type_in(page, "Strength", "0.65")
    type_in(page, "Noise", "90")
    page.get_by_label("Kernel").select_option("gaussian")
    type_in(page, "Sigma, in output pixels", "1.2")
    done(page, "--strength 0.65 --noise 90 --kernel gaussian:1.2")
    file = download(page)
    status, out, err = udke(*shlex.split(page.text_content("#command"))[1:], "--json")
    assert status == 0, err
    facts = json.loads(out)
    result = tifffile.imread(facts["output"])
    assert (result.dtype, result.shape) == (np.uint16, (2, 96, 96, 3))
    assert file.path().read_bytes() == Path(facts["output"]).read_bytes()
    assert file.suggested_filename.endswith("it's #1 é_x2.tif")
    assert page.locator("#notes p").all_text_contents() == [f"Warning: {note}" for note in facts["notes"]] != []
    assert page.text_content("#noise-level") == "90.00"
    until(lambda: page.evaluate("[...document.querySelectorAll('img[src]')].every(image => image.naturalWidth)"))
    assert page.eval_on_selector("#kernel-picture", "image => image.naturalWidth") == len(facts["kernel"])

    plain, ours = shown(page)
    assert np.array_equal(ours, np.rint(result[0] / 257))
    assert np.array_equal(plain, Image.fromarray(photo[60:108, 180:228]).resize((96, 96), Image.Resampling.BICUBIC))


def test_a_fill_value_is_asked_for_in_the_pages_words(page, photo, udke, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pixels = photo[60:108, 180:228].astype(np.float32)
    pixels[:4, :4] = -9999
    tifffile.imwrite("real.tif", pixels, photometric="rgb")
    page.set_input_files("#file", "real.tif")
    page.wait_for_selector("#error:has-text('set Missing value to -9999')")
    assert "--" not in page.text_content("#error")
    type_in(page, "Missing value", "-9999")
    done(page, "--nodata=-9999")
    assert udke(*shlex.split(page.text_content("#command"))[1:])[0] == 0
    assert download(page).path().read_bytes() == Path("real_x2.tif").read_bytes()


def test_deblurring_says_what_it_did(page):
    page.get_by_label("Deblur").check()
    send(page, "shaken.png")
    done(page, "udke deblur shaken.png -o shaken_deblurred.png")
    assert page.locator("#notes p").all_text_contents() == ["Deblurred: the blur was removed."]
    assert page.text_content("#left") == "Original"

    flat = io.BytesIO()
    Image.new("L", (64, 64), 128).save(flat, "PNG")
    send(page, "real.png", content=flat.getvalue())
    done(page, "real.png")
    (note,) = page.locator("#notes p").all_text_contents()
    assert note == "Not deblurred: the picture was sharp already, and is unchanged."
    assert page.is_hidden("#blur")


# Files and settings.


def test_bad_files_get_the_commands_message_and_the_page_goes_on(page, server, udke, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    content = png()
    header = b"IHDR" + struct.pack(">II", 20000, 20000) + content[24:29]
    huge = content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:]
    for name, bad in (("<b>cut.png", content[: len(content) // 2]), ("huge.png", huge)):
        Path(name).write_bytes(bad)
        send(page, name, content=bad)
        message = page.locator("#error", has_text=name).text_content()
        assert udke("upscale", name, "-o", "out.png")[::2] == (1, f"error: {message}\n")
        until(lambda: not server.files())
    send(page, "heavy.png", content=content.ljust(1_000_001))
    page.wait_for_selector("#error:has-text('limit of 1 MB')")
    send(page, *(f"{index}.png" for index in range(33)))
    page.wait_for_selector("#error:has-text('up to 32 at a time')")
    send(page, "a.png", "b.png", content=content.ljust(500_001))
    page.wait_for_selector("#error:has-text('together are past')")
    for name in ("first.png", "second.png"):
        send(page, name, kind="paste")
        done(page, name)
    assert page.is_hidden("#error")
    until(lambda: server.files().count("upload") == 1)


def test_several_pictures_are_merged_into_the_shown_commands_file(page, udke, photo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ["real 9.png", "real 10.png", "real <b>.png"]
    for name, (top, left) in zip(names, ((40, 160), (43, 155), (400, 300)), strict=True):
        Image.fromarray(photo[top : top + 96, left : left + 96]).save(name)
    page.set_input_files("#file", names[:2])
    done(page, "merge")
    assert controls(page) == ["Scale", "Strength", "Noise"]
    assert page.text_content("#notes") == "Merged 2 of 2 pictures."
    page.reload()
    done(page, "merge")
    assert controls(page) == ["Scale", "Strength", "Noise"]
    words = shlex.split(page.text_content("#command"))
    assert words == ["udke", "merge", *names[:2], "-o", "real 9_merged.png"]
    with page.expect_download() as download:
        page.click("#download")
    assert udke(*words[1:])[0] == 0
    assert Path(download.value.path()).read_bytes() == Path(words[-1]).read_bytes()
    Path(names[2]).rename("real z<b>.png")
    page.set_input_files("#file", [*names[:2], "real z<b>.png"])
    page.wait_for_selector("#notes:has-text('Merged 2 of 3'):has-text('real z<b>.png does not show the scene')")
    send(page, "one.png")
    done(page, "upscale")
    assert controls(page)[:3] == [" Enlarge", " Deblur", "Scale"]


def test_a_jobs_pictures_are_bounded_together_and_come_in_order(server):
    assert server.ask("PUT", "/jobs/burst?name=a.png", bytes(600_000))[0] == 200
    assert server.ask("PUT", "/jobs/burst/frames/2?name=b.png", b"x")[0] == 409
    assert server.ask("PUT", "/jobs/burst/frames/1?name=b.png", bytes(600_000))[0] == 413
    for _ in range(2):  # As after a lost answer.
        assert json.loads(server.ask("PUT", "/jobs/burst/frames/1?name=b.png", bytes(300_000))[1])["frames"] == 2
    server.ask("DELETE", "/jobs/burst")
    until(lambda: not server.files())


def test_only_the_controls_that_act_are_shown(page):
    assert controls(page) == [" Enlarge", " Deblur", "Scale", "Strength", "Noise", "Kernel", "Model"]
    assert "deblur" not in page.locator("#model option").all_text_contents()
    page.get_by_label("Kernel").select_option("lanczos")
    page.get_by_label("Model").select_option("compact_x4")
    send(page, "a.png")
    done(page, "--scale 4 --kernel lanczos --model compact_x4")
    page.get_by_label("Deblur").check()
    assert controls(page) == [" Enlarge", " Deblur", "Strength", "Noise", "Kernel"]
    assert page.locator("#kernel option").all_text_contents() == ["estimated", "gaussian", "disk"]
    done(page, "udke deblur")
    assert page.text_content("#command") == "udke deblur a.png -o a_deblurred.png"


def test_a_bad_setting_is_named_and_withdraws_the_download(page):
    send(page, "a.png")
    done(page)
    type_in(page, "Scale", "9")
    page.wait_for_selector("#error:has-text('Scale: ')")
    assert page.is_hidden("#download")
    type_in(page, "Scale", "2")
    page.wait_for_selector("#download")
    page.get_by_label("Model").select_option("compact_x4")
    type_in(page, "Scale", "3")
    page.wait_for_selector("#error:has-text('enlarges x4, not x3')")
    assert page.is_hidden("#download")


def test_a_large_photo_gets_a_preview_and_its_whole_result_outlives_previews(page, server):
    send(page, "restoring.png", content=png(LARGE))
    done(page, "--region")
    page.click("#map", position={"x": 3, "y": 3})
    done(page, "--region 0,0,288,192")
    assert [image.shape for image in shown(page)] == [(384, 576, 3)] * 2
    assert page.is_hidden("#download")

    page.dblclick("#restore")
    page.wait_for_selector("#report:has-text('Restoring the picture: 25%')")
    assert page.get_by_label("Noise").is_disabled()
    server.let_go()
    page.wait_for_selector("#download")
    assert Image.open(download(page).path()).size == (1602, 1202)

    type_in(page, "Strength", "0.5")
    done(page, "--strength 0.5")
    assert page.is_hidden("#download")
    type_in(page, "Strength", "1")
    done(page, "--scale 2 --region")
    runs = server.lines("runs")
    page.get_by_role("button", name="Show the whole picture").click()
    page.wait_for_selector("#status:has-text('to 1602')")
    assert server.lines("runs") == runs
    until(lambda: server.files().count("result") == 2)


# A job outlives its link.


def test_a_lost_link_and_a_reload_find_the_run_again(page, new_tab, server):
    type_in(page, "Strength", "0.5")
    page.get_by_label("Kernel").select_option("disk")
    send(page, "restoring.png")
    page.wait_for_selector("#share:has-text('25%')")
    page.context.set_offline(True)
    page.wait_for_selector("#offline")
    page.wait_for_timeout(3000)
    page.context.set_offline(False)
    page.wait_for_selector("#offline", state="hidden")
    page.reload()
    page.wait_for_selector("#share:has-text('25%')")
    assert [page.input_value(name) for name in ("#strength", "#kernel", "#width")] == ["0.5", "disk", "1.5"]
    server.let_go()
    done(page, "--strength 0.5 --kernel disk:1.5")
    assert Image.open(download(new_tab(page.url)).path()).size == (120, 80)
    assert server.lines("runs") == ["restoring.png"]


def test_requests_whose_answers_are_lost_are_repeated_and_count_once(page, server):
    lost = set()

    def lose_the_first_answer(route):
        kind = route.request.method, Path(urlsplit(route.request.url).path).suffix
        if kind in lost:
            return route.continue_()
        lost.add(kind)
        route.fetch()
        return route.abort()

    page.route("**/jobs/**", lose_the_first_answer)
    send(page, "restoring.png")
    page.wait_for_selector("#share:has-text('25%')")
    server.let_go()
    done(page)
    until(lambda: page.evaluate("[...document.querySelectorAll('img[src]')].every(image => image.naturalWidth)"))
    assert lost == {("PUT", ""), ("POST", ""), ("GET", ""), ("GET", ".png")}
    assert server.lines("runs") == ["restoring.png"]
    assert server.files().count("upload") == 1


# Cancelling, and other tabs.


def cancel_in_time(page, server):
    """Whether the work's last sign of life came within two seconds of the click."""
    until(lambda: server.lines("pulse"))
    page.eval_on_selector("#cancel", "button => button.addEventListener('click', () => (window.at = Date.now()))")
    page.click("#cancel")
    page.wait_for_selector("#status:has-text('Cancelled')")
    page.wait_for_timeout(3000)
    return (server.folder / "pulse").stat().st_mtime < page.evaluate("window.at") / 1000 + 2


@pytest.mark.parametrize("step", ["reading", "estimating", "restoring", "writing"])
def test_cancel_stops_the_work_within_two_seconds(page, server, step):
    send(page, f"{step}.png")
    assert cancel_in_time(page, server)
    assert psutil.pid_exists(int(server.lines("pulse")[0])) == (step == "restoring")  # Between tiles it stays warm.
    assert page.is_hidden("#download")
    server.let_go()
    page.click("#restore")
    page.wait_for_selector("#download")


def test_busy_tabs_hold_up_nothing_and_closing_them_deletes_their_pictures(new_tab, server):
    """A browser has six connections to one server."""
    first = new_tab()
    send(first, "estimating.png")
    until(lambda: server.lines("pulse"))
    tabs = [new_tab() for _ in range(8)]
    for number, tab in enumerate(tabs):
        send(tab, f"{number}.png")
        tab.wait_for_selector("#status:has-text('Waiting')")
    tabs[3].click("#cancel")
    tabs[3].wait_for_selector("#status:has-text('Cancelled')")
    assert server.lines("runs") == ["estimating.png"]
    assert cancel_in_time(first, server)
    done(tabs[-1])
    assert server.lines("runs")[1:] == [f"{number}.png" for number in (0, 1, 2, 4, 5, 6, 7)]

    tabs[0].reload()
    for tab in (first, *tabs[1:]):
        tab.close(run_before_unload=True)
    until(lambda: tabs[0].wait_for_timeout(200) or server.files().count("upload") == 1)
    assert download(tabs[0]).suggested_filename == "0_x2.png"


@pytest.mark.parametrize("name", ["killed", "memory"])
def test_a_job_that_dies_takes_no_other_with_it(new_tab, server, name):
    earlier, doomed, later = new_tab(), new_tab(), new_tab()
    send(earlier, "estimating.png")
    until(lambda: server.lines("pulse"))
    for tab, stem in ((doomed, name), (later, "later")):
        send(tab, f"{stem}.png")
        tab.wait_for_selector("#status:has-text('Waiting')")
    server.let_go()
    doomed.wait_for_selector("#error:has-text('out of memory')")
    assert [download(tab).suggested_filename for tab in (earlier, later)] == ["estimating_x2.png", "later_x2.png"]


# Keyboard, mouse and phone.


def test_everything_works_by_keyboard_and_has_a_name(page, server):
    def tab_to(name):
        for _ in range(40):
            page.keyboard.press("Tab")
            if page.evaluate("document.activeElement.id") == name:
                return
        pytest.fail(f"Tab does not reach {name}")

    with page.expect_file_chooser() as chooser:
        tab_to("file")
        page.keyboard.press("Enter")
    chooser.value.set_files({"name": "restoring.png", "mimeType": "image/png", "buffer": png(LARGE)})
    done(page)
    tab_to("scale")
    page.keyboard.press("Tab")
    page.keyboard.press("ArrowRight")
    done(page, "--scale 2.5")
    tab_to("map")
    for key in ["ArrowLeft", "ArrowUp"] * 3 + ["ArrowRight"]:
        page.keyboard.press(key)
    done(page, "--region 288,0,288,192")

    tab_to("window")
    page.keyboard.press("+")
    assert zoom(page) == pytest.approx(1.5, 0.01)
    start = page.eval_on_selector("#window", "view => view.scrollLeft")
    page.keyboard.press("ArrowRight")
    until(lambda: page.evaluate(f"document.getElementById('window').scrollLeft > {start}"))
    tab_to("fit")
    page.keyboard.press("Enter")
    assert zoom(page) == pytest.approx(1, 0.01)
    tab_to("divider")
    page.keyboard.press("Home")
    assert page.eval_on_selector("#after", "image => image.style.clipPath") == "inset(0px)"

    roles = "button|link|radio|slider|spinbutton|textbox|combobox|img|group"
    named = re.findall(rf"- '?({roles})\b( \")?", page.locator("body").aria_snapshot())
    assert len(named) > 15
    assert [role for role, name in named if not name] == []

    tab_to("restore")
    for following in ("cancel", "restore", "cancel"):
        page.keyboard.press("Enter")
        page.wait_for_selector(f"#{following}:focus")
    server.let_go()
    page.wait_for_selector("#download:focus")
    with page.expect_download():
        page.keyboard.press("Enter")


def test_the_mouse_moves_the_divider_and_zooms(page):
    send(page, "a.png")
    done(page)
    box = page.locator("#window").bounding_box()
    page.hover("#frame")
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] / 4, box["y"] + box["height"] / 2, steps=3)
    page.mouse.up()
    assert page.input_value("#divider") == "25"
    page.hover("#frame")
    page.mouse.wheel(0, -300)
    until(lambda: zoom(page) > 2)
    page.click("#full")
    page.wait_for_selector("#viewer:fullscreen")


def test_on_a_phone_the_task_is_at_the_top_and_a_swipe_on_the_picture_scrolls(browser, server):
    phone = {"viewport": {"width": 360, "height": 700}, "is_mobile": True, "has_touch": True}
    with visiting(browser, server, **phone) as new_tab:
        page = new_tab()
        send(page, "a_very_long_name_" * 8 + ".png", content=png(LARGE))
        done(page)
        assert page.locator("#tasks").bounding_box()["y"] < 250
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        screen = page.context.new_cdp_session(page)

        def touch(*moments):
            page.locator("#window").scroll_into_view_if_needed()
            box = page.locator("#window").bounding_box()
            top = page.evaluate("scrollY")
            for index, fingers in enumerate([*moments, []]):
                points = [{"x": box["x"] + x, "y": box["y"] + y, "id": n} for n, (x, y) in enumerate(fingers)]
                kind = "touchEnd" if not points else "touchMove" if index else "touchStart"
                screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
            return top

        touch(*([(100 - step, 50), (140 + step, 50)] for step in range(0, 50, 10)))
        assert zoom(page) > 2
        page.tap("#fit")
        page.evaluate("scrollTo(0, 0)")
        top = touch(*([(60, y)] for y in range(150, 20, -20)))
        until(lambda: page.evaluate(f"scrollY > {top + 50}"))


# The server.


def test_only_the_pages_own_requests_are_served(server):
    (server.folder / "secret.png").write_text("private")
    assert server.ask("GET", "/")[0] == 200
    assert server.ask("GET", "/", Host="localhost:1")[0] == 200
    assert server.ask("GET", "/", Host="elsewhere.invalid")[0] == 400
    for origin in ("http://elsewhere.invalid", "null"):
        assert server.ask("PUT", "/jobs/a", "x", Origin=origin)[0] == 403
    assert server.ask("PUT", "/jobs/a", None, **{"Content-Length": "1000001"})[0] == 413
    with contextlib.suppress(ConnectionError):  # It may hang up first.
        assert server.ask("PUT", "/jobs/a", iter([bytes(500_001)] * 2))[0] == 413
    assert server.ask("GET", "/jobs/a")[0] == 404
    until(lambda: not server.files())

    assert [server.ask("PUT", f"/jobs/{key}?name=../../secret.png", key)[0] for key in "ab"] == [200, 200]
    assert (server.folder / "secret.png").read_text() == "private"
    own, other = (path.parent.name for path in sorted(server.folder.glob("udke-serve-*/*/upload"), key=Path.read_text))
    assert server.ask("GET", f"/jobs/a/{own}/upload") == (200, "a")
    for path in (f"/jobs/a/{other}/upload", f"/jobs/a/{own}/../../secret.png", "/jobs/a/udke.lock", "/../server.py"):
        assert server.ask("GET", path)[0] == 404, path
    for key in "ab":
        server.ask("DELETE", f"/jobs/{key}")
    until(lambda: not server.files())


def test_after_a_kill_nothing_is_left_and_the_page_says_why(browser, tmp_path):
    with serving(tmp_path, "--model=compact_x4") as old, visiting(browser, old) as new_tab:
        page, busy = new_tab(), new_tab()
        assert controls(page) == [" Enlarge", "Scale", "Strength", "Noise", "Kernel"]  # It has no model that deblurs.
        send(page, "a.png")
        done(page, "--scale 4 --model compact_x4 --parts")
        send(busy, "estimating.png")
        until(lambda: old.lines("pulse"))
        worker = psutil.Process(int(old.lines("pulse")[0]))
        page.evaluate("window.setTimeout = () => {}")  # No more polls, so that the click is what finds out.
        page.wait_for_timeout(4000)
        old.process.kill()
        with contextlib.suppress(psutil.NoSuchProcess):
            until(lambda: worker.status() == psutil.STATUS_ZOMBIE)
        assert "upload" in old.files()

        shutil.copy(locate("deblur"), tmp_path)
        with serving(tmp_path, f"--port={urlsplit(old.url).port}", "--model=deblur.safetensors") as new:
            assert not new.files()
            page.click("#download")
            page.wait_for_selector("#error:has-text('it was restarted')")
            page.reload()
            page.wait_for_selector("#status:not(:empty)")
            assert controls(page) == [" Deblur", "Strength", "Noise", "Kernel"]
            send(page, "a.png")
            done(page, "udke deblur a.png -o a_deblurred.png --model deblur.safetensors")

            new.process.terminate()
            assert new.process.wait(PATIENCE) == 0
            assert not list(tmp_path.glob("udke-serve-*"))
    assert "Traceback" not in (tmp_path / "log").read_text()
