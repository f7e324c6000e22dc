"""The tests' server is started by this script, and runs it in its worker through `--parts`.

It reports any use of the network, and replaces the model with a resizer, unless a file's name begins with "real". Other
words in a name make the work hang or fail.
"""

import io
import multiprocessing
import os
import signal
import sys
import time
from pathlib import Path

NETWORK = ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname", "socket.sendto")


def watch(event, args):
    if event in NETWORK:
        print("network:", event, args, file=sys.stderr, flush=True)


def hang(name, step, report=lambda: None):
    """Until there is a file "go". Meanwhile "pulse" grows by a line of this process's id."""
    while step in name and not Path("go").exists():
        with Path("pulse").open("a") as pulse:
            print(os.getpid(), file=pulse)
        report()
        time.sleep(0.05)


def decode_pages(file, name, **options):
    hang(name, "reading")
    return real_decode_pages(file, name, **options)


def upscale_file(source, kind, options, progress, nodata, frames):
    name = source.name
    if name.lstrip("-").startswith("real"):
        return real_upscale_file(source, kind, options, progress=progress, nodata=nodata, frames=frames)
    with Path("runs").open("a") as runs:
        print(name, file=runs)
    if "killed" in name:  # As the system does when memory runs out.
        os.kill(os.getpid(), signal.SIGKILL)
    if "memory" in name:
        raise MemoryError
    hang(name, "estimating")
    progress(0.25)
    if options.framing.region is None:
        hang(name, "restoring", lambda: progress(0))
    progress(0.75)
    hang(name, "writing")

    image = Image.open(source.file)
    scale = options.framing.factor(image.height, image.width)
    x, y, w, h = options.framing.box(image.height, image.width)
    image = image.crop((x, y, x + w, y + h)).resize((round(scale * w), round(scale * h)), Image.Resampling.NEAREST)
    content = io.BytesIO()
    image.save(content, "PNG")
    facts = {"width": image.width, "height": image.height, "scale": scale, "kernel": [[1.0]], "notes": []}
    facts |= {"noise": 1.0, "noise_estimated": True}
    if scale == 1:
        facts["outcome"] = "deblurred"
    return files.Enlarged(content.getvalue(), {}, facts)


if __name__ == "__main__":
    from udke_jax.cli.main import main

    sys.addaudithook(watch)
    sys.exit(main())
if multiprocessing.parent_process():
    from PIL import Image

    from udke_jax.imagefiles import images
    from udke_jax.photo import files

    sys.addaudithook(watch)
    real_upscale_file, files.upscale_file = files.upscale_file, upscale_file
    real_decode_pages, images.decode_pages = images.decode_pages, decode_pages
