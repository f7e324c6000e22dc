"""Take docs/page.jpg, the picture of `udke serve`. It needs the page and dev extras, and `chromium` on the PATH."""

import argparse
import io
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from PIL import Image
from playwright.sync_api import sync_playwright
from scipy import ndimage
from skimage import data

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


def blurred_cat() -> bytes:
    """Stefan van der Walt's CC0 photo, blurred, halved and given noise."""
    blurred = ndimage.gaussian_filter(data.chelsea().astype(float), (1.0, 1.7, 0))[::2, ::2]
    noisy = blurred + np.random.default_rng(0).normal(0, 2, blurred.shape)
    buffer = io.BytesIO()
    Image.fromarray(noisy.round().clip(0, 255).astype(np.uint8)).save(buffer, "PNG")
    return buffer.getvalue()


def screenshot(url: str, chromium: str) -> bytes:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        page = browser.new_page(viewport={"width": 1200, "height": 800})
        page.set_default_timeout(300_000)
        page.goto(url)
        page.set_input_files("#file", {"name": "cat.png", "mimeType": "image/png", "buffer": blurred_cat()})
        page.wait_for_selector("#download")
        page.evaluate("Promise.all([...document.querySelectorAll('img[src]')].map(image => image.decode()))")
        bottom = page.eval_on_selector("main", "main => main.getBoundingClientRect().bottom")
        return page.screenshot(clip={"x": 0, "y": 0, "width": 1200, "height": bottom + 16})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path(__file__).parents[1] / "docs/page.jpg")
    output = parser.parse_args().output
    chromium = shutil.which("chromium") or sys.exit("error: chromium is not on the PATH")
    with subprocess.Popen([sys.executable, "-m", "udke_jax", "serve", "--port=0"], stdout=subprocess.PIPE) as server:
        try:
            address = re.search(r"http\S+", server.stdout.readline().decode()) or sys.exit("error: no server started")
            Image.open(io.BytesIO(screenshot(address[0], chromium))).convert("RGB").save(
                output, quality=88, subsampling=0
            )
        finally:
            server.terminate()
    print(f"wrote {output}")


if __name__ == "__main__":
    main()
