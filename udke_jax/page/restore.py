"""One run: from an upload and the page's settings to the result, its pictures and the command that does the same."""

import collections
import contextlib
import io
import re
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import NamedTuple
from urllib.parse import parse_qsl

import numpy as np

from udke_jax.choices import DEBLUR_MODEL
from udke_jax.imagefiles import formats, images
from udke_jax.imagefiles.picture import Picture, is_fraction
from udke_jax.model.interface import Model
from udke_jax.model.store import load_model, shipped_names
from udke_jax.model.tiles import STEP
from udke_jax.page import Message, Order, frame_path, views
from udke_jax.photo import files
from udke_jax.photo.options import Framing, Options

LARGE = 400_000  # Input pixels, past which a picture gets a preview first.
REGION = 288, 192  # With its margins this is two tiles of one shape, so moving it compiles nothing.
LARGEST_SHOWN = 50_000_000  # Output pixels. Of a result past this, which a browser may fail to draw, a part is shown.
AUTOMATIC = "automatic"  # The shipped model that suits the scale.

# What deblurring did, by the fact "outcome".
_OUTCOMES = {
    "deblurred": "Deblurred: the blur was removed.",
    "sharp": "Not deblurred: the picture was sharp already, and is unchanged.",
    "failed": "Not deblurred: the picture is blurred, but could not be mended.",
}
# The page has few of the command's flags.
_PAGE_WORDS = {
    r"(pass )?--nodata=": "set Missing value to ",
    r"[^;]*--metadata all.*": " the command can keep it",
    r"; check its size and --flip-kernel.*": "; leave it out to have it estimated",
    r"pass --metadata none": "use the command",
    r".*, so it is unchanged$": "",  # The outcome says so.
}


class Settings(NamedTuple):
    """Named as the command's flags. None leaves one out."""

    scale: float | None
    strength: float | None
    noise: float | None
    nodata: float | None
    kernel: str | None  # A name, and never a file of the server.


def load_models(names: Sequence[str]) -> dict[str, Model | None]:
    if names:
        return {name: load_model(name) for name in names}
    return {AUTOMATIC: None, **load_models(shipped_names())}


def restore(order: Order, models: Mapping[str, Model | None], parts: Sequence[str], report: Callable) -> Message:
    """Fill the order's folder, and describe it under "preview" or "whole". A model of scale 1 deblurs."""
    report(step="reading")
    form = dict(parse_qsl(order.settings))
    numbers = [float(form[name]) if name in form else None for name in Settings._fields[:-1]]
    settings = Settings._make([*numbers, form.get("kernel")])

    before, kind = _open(order)
    if settings.nodata is not None:
        before.metadata.nodata = settings.nodata
    height, width = before.pixels.shape[:2]
    levels = views.levels_of(before)
    overview = views.overview(before, levels)
    order.upload.with_name("overview.png").write_bytes(views.png(overview, before.metadata))
    region = _region_around(views.detailed_point(overview), width, height)
    large = width * height > LARGE and not order.frames
    photo = {"width": width, "height": height, "large": large, "region": region, "grid": STEP}
    photo |= {"folder": order.upload.parent.name, "measurements": not is_fraction(before.pixels)}
    report(step="estimating", photo=photo)

    chosen = form.get("model", AUTOMATIC)
    if order.frames:
        chosen = DEBLUR_MODEL if settings.scale == 1 else AUTOMATIC
    if chosen not in models:
        raise ValueError(f"this server has no model {chosen}; it has {', '.join(models)}")
    model = models[chosen]
    deblur = model is not None and model.config.scale == 1
    scale = 1 if deblur else settings.scale
    strength = Options.strength if settings.strength is None else settings.strength
    if order.region:
        region = tuple(map(int, order.region.split(",")))
    names = [order.name, *order.frames]
    done = 0.0

    def progress(share: float) -> None:
        nonlocal done
        done += share
        report(step="restoring", done=done)

    def run(box: views.Box | None) -> files.Enlarged:
        options = Options(Framing(scale, region=box), settings.noise, settings.kernel, strength, model)
        paths = [order.upload, *(frame_path(order.upload, index + 1) for index in range(len(order.frames)))]
        with contextlib.ExitStack() as stack:
            opened = (stack.enter_context(path.open("rb")) for path in paths)
            first, *others = map(files.Upload, opened, names)
            frames = others or None
            return files.upscale_file(first, kind, options, progress=progress, nodata=settings.nodata, frames=frames)

    box = region if large and not order.whole else None
    enlarged = run(box)
    facts = enlarged.facts
    (order.folder / "result").write_bytes(enlarged.content)
    cropped = facts["width"] * facts["height"] > LARGEST_SHOWN
    if cropped and not order.frames:  # The region takes less time and memory again than decoding so large a result.
        enlarged = run(region)
    after = images.decode_pages(io.BytesIO(enlarged.content), order.name)[0]
    if cropped and order.frames:
        x, y, w, h = (facts["scale"] * n for n in region)
        after.pixels = after.pixels[y : y + h, x : x + w]
    pair = views.comparison(before, after, region if box or cropped else (0, 0, width, height), levels)
    for name, content in zip(("before", "after", "kernel"), (*pair, views.kernel_png(facts["kernel"])), strict=True):
        (order.folder / f"{name}.png").write_bytes(content)

    source = PurePath(order.name)
    suffix = source.suffix if source.suffix.lower() in kind.suffixes else kind.suffixes[0]
    command = "merge" if order.frames else "deblur" if deblur else "upscale"
    label = {"merge": "merged", "deblur": "deblurred"}.get(command, f"x{_text(facts['scale'])}")
    output = f"{source.stem}_{label}{'_region' if box else ''}{suffix}"
    flags = settings._asdict() | {
        "scale": None if deblur else scale,
        "strength": None if strength == Options.strength else strength,
        "region": box and ",".join(map(str, box)),
        "model": None if chosen in (AUTOMATIC, DEBLUR_MODEL) else _path(chosen),
    }
    words = ["udke", command, *map(_path, names), "-o", _path(output), *_flags(flags, parts)]

    result = {name: facts[name] for name in ("width", "height", "scale", "noise", "noise_estimated")} | {
        "folder": order.folder.name,
        "name": output,
        "settings": order.settings,
        "region": box,
        "cropped": cropped,
        "command": [shlex.quote(word) for word in words],
        "kernel": np.shape(facts["kernel"])[-1] if facts.get("fallback") is None else None,
        "outcome": _outcome(facts),
        "notes": list(filter(None, map(in_page_words, facts["notes"]))),
    }
    return {"preview" if box else "whole": result}


def in_page_words(message: str) -> str:
    for pattern, words in _PAGE_WORDS.items():
        message = re.sub(pattern, words, message)
    return message


def _open(order: Order) -> tuple[Picture, formats.Format]:
    """The upload's first page, and the format of its result."""
    with order.upload.open("rb") as file:
        picture = images.decode_pages(file, order.name)[0]
        file.seek(0)
        kind = formats.identify(file.read(formats.HEADER), order.name)
        file.seek(0)
        return picture, kind if kind.depths else images.lossless_format(file, kind)


def _flags(values: Message, parts: Sequence[str]) -> Iterator[str]:
    for flag, value in values.items():
        if value is None:
            continue
        if flag == "nodata":  # A negative number could pass for a flag.
            yield f"--nodata={_text(value)}"
        else:
            yield from (f"--{flag}", _text(value))
    if values["model"]:
        for part in parts:
            yield from ("--parts", _path(part))


def _outcome(facts: Message) -> list[str]:
    """A sentence for each thing that deblurring did to the file's pages, and none for enlarging."""
    if "frames" in facts and facts.get("outcome") != "failed":
        return [f"Merged {len(facts['frames']) - len(facts['left_out'])} of {len(facts['frames'])} pictures."]
    pages = facts.get("pages", [facts])
    counts = collections.Counter(_OUTCOMES[page["outcome"]] for page in pages if "outcome" in page)
    return [
        text if count == len(pages) else f"{text} ({count} of {len(pages)} pages)" for text, count in counts.items()
    ]


def _region_around(point: tuple[float, float], width: int, height: int) -> views.Box:
    """The point is in shares of the width and height."""
    sides = min(REGION[0], width), min(REGION[1], height)
    corner = []
    for share, length, side in zip(point, (width, height), sides, strict=True):
        start = round((share * length - side / 2) / STEP) * STEP
        corner.append(min(max(start, 0), length - side))
    return corner[0], corner[1], *sides


def _text(value: float | str) -> str:
    """Every digit, since a rounded number would give another file."""
    return value if isinstance(value, str) else repr(float(value)).removesuffix(".0")


def _path(name: str) -> str:
    return f"./{name}" if name.startswith("-") else name
