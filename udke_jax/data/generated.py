"""Generated pictures of the kinds that photos seldom hold: regular patterns, facades, print, codes and line art."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
from jaxtyping import Float
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from udke_jax.data.sources import Photo

Picture = Float[np.ndarray, "side side 3"]
Colour = tuple[int, ...]

_PATTERN_ZOOM, _FACADE_ZOOM, _SCREEN_ZOOM, _PAGE_ZOOM = (
    3,
    2,
    4,
    3,
)  # Each is drawn so many times larger, and then shrunk.
# Matplotlib ships these, so every machine draws the same pictures. None is Pillow's own font.
_FONTS = (
    None,
    None,
    None,
    "DejaVuSans",
    "DejaVuSans",
    "DejaVuSans-Bold",
    "DejaVuSansMono",
    "DejaVuSerif",
    "STIXGeneral",
    "cmss10",
    "cmss10",
)
_LETTERS = "eeeeeeetttttaaaaaooooiiiinnnnssssrrrhhhllddccuummffppggwybvkxjqz"


def photos(name: str, draw: Callable[[int, int], Picture], count: int, side: int) -> list[Photo]:
    """In 8 bits, as most photos are."""

    def load(seed: int) -> Picture:
        return np.rint(255 * draw(seed, side)) / 255

    return [Photo(f"{name}_{i:04d}", repr((name, i, side)), partial(load, i)) for i in range(count)]


def pattern(seed: int, side: int) -> Picture:
    """Overlapping discs, and grids of windows and stripes seen in perspective."""
    rng = np.random.default_rng(seed)
    size = side * _PATTERN_ZOOM
    tint = rng.normal(0, 15, 3)

    def colour() -> tuple[int, ...]:
        return tuple(np.clip(rng.uniform(15, 235) + tint + rng.normal(0, 12, 3), 0, 255).astype(int))

    canvas = Image.new("RGB", (size, size), colour())
    pen = ImageDraw.Draw(canvas)
    for radius in sorted(size * 0.006 / rng.uniform(0.02, 1, 150), reverse=True):
        centre = rng.uniform(0, size, 2)
        pen.ellipse([*(centre - radius), *(centre + radius)], colour())
    for _ in range(rng.integers(2, 6)):
        angle = rng.integers(2) * np.pi / 2 + rng.normal(0, rng.choice([0.03, 0.5]))
        turns = angle + np.array([0, np.pi / 2 + rng.normal(0, 0.25)])
        axes = np.stack([np.cos(turns), np.sin(turns)], 1) * size * rng.uniform(0.3, 0.9, (2, 1))
        origin = rng.uniform(0.15, 0.85, 2) * size
        tilt = rng.uniform(-0.6, 0.6, 2)
        counts = np.maximum(np.linalg.norm(axes, axis=1) / _PATTERN_ZOOM / (5 * 9 ** rng.uniform(size=2)), 1).astype(
            int
        )
        counts[1] = counts[1] if rng.uniform() < 0.6 else 1
        cell = rng.uniform(0.3, 0.9, 2) / counts
        shade = np.array(colour())
        boxes = [(np.zeros(2), np.ones(2), colour())]
        boxes += [(at / counts, cell, tuple((shade * rng.uniform(0.8, 1)).astype(int))) for at in np.ndindex(*counts)]
        for corner, extent, fill in boxes:
            points = corner - 0.5 + extent * np.array([[0, 0], [0, 1], [1, 1], [1, 0]])
            projected = points @ axes / (1 + points @ tilt)[:, None]
            pen.polygon((origin + projected).ravel().tolist(), fill)
    shading = Image.fromarray(rng.uniform(0.7, 1.1, (5, 5)).astype(np.float32)).resize(
        (side, side), Image.Resampling.BICUBIC
    )
    picture = np.asarray(canvas.resize((side, side), Image.Resampling.BICUBIC)) / 255 * np.asarray(shading)[..., None]
    return (picture + rng.normal(0, 0.008, (side, side, 1))).clip(0, 1).astype(np.float32)


def facade(seed: int, side: int) -> Picture:
    """Storeys in perspective, whose spectrum says little about the blur.

    Each band of a storey is plain, or repeats a few bars along its length.
    """
    rng = np.random.default_rng([2, seed])
    points = np.indices((side * _FACADE_ZOOM,) * 2, np.float32).transpose(1, 2, 0) / _FACADE_ZOOM
    turns = rng.integers(2) * np.pi / 2 + rng.normal(0, rng.choice([0.03, 0.3]), 2) + [0, np.pi / 2]
    depth = 1 + points @ rng.uniform(-0.25, 0.4, 2) / side
    up, along = (points @ [np.cos(turn), np.sin(turn)] / depth for turn in turns)
    middle = rng.uniform(0.3, 0.65) + rng.normal(0, 0.04, 3)
    contrast = rng.uniform(0.15, 0.5)

    def bars(position: np.ndarray, period: float, count: int) -> np.ndarray:
        widths = rng.uniform(0.1, 1, count) ** 2
        return np.searchsorted(np.cumsum(widths / widths.sum())[:-1], position / period % 1)

    count = int(rng.integers(2, 7))
    bay = 12 * 14 ** rng.uniform()
    bands = bars(up, 16 * 20 ** rng.uniform(), count)
    picture = np.empty((*up.shape, 3), np.float32)
    for band in range(count):
        kinds = int(rng.integers(1, 6))
        where = bands == band
        colours = middle + contrast * rng.uniform(-1, 1, (kinds, 1)) + rng.normal(0, 0.02, (kinds, 3))
        picture[where] = colours[bars(along[where], max(bay / rng.choice([1, 1, 2, 4]), 10), kinds)]
    picture = ndimage.gaussian_filter(picture, 0.5 * _FACADE_ZOOM, axes=(0, 1))[::_FACADE_ZOOM, ::_FACADE_ZOOM]
    # Uneven light, stains and grain.
    for width, amount in ((side / 8, 0.12), (5, 0.03), (0.7, 0.025)):
        field = ndimage.gaussian_filter(rng.normal(size=(side, side)), width, mode="wrap")
        unevenness = amount * rng.uniform(0.2, 1) * (field - field.mean()) / field.std()
        picture = picture * (1 + unevenness)[..., None]
    return picture.clip(0, 1).astype(np.float32)


def screen(seed: int, side: int) -> Picture:
    """Panels that each hold text, controls or a drawing."""
    rng = np.random.default_rng([1, seed])
    canvas = Image.new("RGB", (side, side))
    panels = [(0, 0, side, side)]
    dark = rng.uniform() < 0.3
    for _ in range(rng.integers(1, 6)):
        left, top, right, bottom = panels.pop(0)
        x, y = (round(a + (b - a) * rng.uniform(0.3, 0.7)) for a, b in ((left, right), (top, bottom)))
        wide = right - left > bottom - top
        panels += (
            [(left, top, x, bottom), (x, top, right, bottom)]
            if wide
            else [(left, top, right, y), (left, y, right, bottom)]
        )
    for left, top, right, bottom in panels:
        paper = _colour(rng, rng.uniform(0, 60) if dark else min(rng.uniform(215, 300), 255), 0.2)
        panel = Image.new("RGB", (right - left, bottom - top), paper)
        ink = partial(_ink, rng, paper)
        if rng.uniform() < 0.4:
            for _ in range(rng.integers(3, 14)):
                panel.paste(ink(0.6), (0, 0), _stroke(rng, panel.size))
        _write(rng, panel, paper)
        ImageDraw.Draw(panel).rectangle((0, 0, *panel.size), outline=ink(0.1), width=int(rng.integers(3)))
        canvas.paste(panel, (left, top))
    return np.asarray(canvas, np.float32) / 255


def page(seed: int, side: int) -> Picture:
    """Print, or a bar code in one or two dimensions. Some lie askew, in uneven light."""
    rng = np.random.default_rng([3, seed])
    paper = _colour(rng, min(rng.uniform(170, 300), 255) if rng.uniform() < 0.85 else rng.uniform(0, 70), 0.1)
    size = side * _PAGE_ZOOM
    ink = Image.new("L", (size, size))
    if rng.uniform() < 0.75:
        height = round(_PAGE_ZOOM * 9 * 4.5 ** rng.uniform())
        font = _font(_FONTS[rng.integers(len(_FONTS))], height)
        for top in range(0, size, round(height * rng.uniform(1.1, 1.8))):
            ImageDraw.Draw(ink).text((0, top), _words(rng, 40 if rng.uniform() < 0.8 else 4), 255, font)
    else:
        count = round(0.4 * side / rng.uniform(2.5, 10))
        for corner in np.ndindex(2, 2):
            cells = rng.random((rng.choice([1, count]), count)) < 0.5
            code = Image.fromarray(cells).resize((2 * size // 5,) * 2, Image.Resampling.NEAREST)
            ink.paste(code, tuple(size // 20 + size // 2 * n for n in corner))
    ink = ink.rotate(rng.normal(0, 4) * (rng.uniform() < 0.5), Image.Resampling.BILINEAR).reduce(_PAGE_ZOOM)
    canvas = Image.new("RGB", (side, side), paper)
    canvas.paste(_ink(rng, paper, 0.1), (0, 0), ink)
    shade = ndimage.zoom(rng.uniform(0, 0.25, (3, 3)), side / 3)[..., None] * (rng.uniform() < 0.4)
    return (np.asarray(canvas) / 255 * (1 - shade)).clip(0, 1).astype(np.float32)


def _colour(rng: np.random.Generator, level: float, vivid: float) -> Colour:
    tint = rng.normal(0, 70, 3) * (rng.uniform() < vivid)
    return tuple(int(v) for v in np.clip(level + tint, 0, 255))


def _ink(rng: np.random.Generator, paper: Colour, vivid: float) -> Colour:
    depth = 150 * rng.uniform() ** 2
    return _colour(rng, depth if np.mean(paper) > 128 else 255 - depth, vivid)


@cache
def _font(name: str | None, size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    from matplotlib import get_data_path

    return (
        ImageFont.truetype(Path(get_data_path(), "fonts/ttf", f"{name}.ttf"), size)
        if name
        else ImageFont.load_default(size)
    )


def _words(rng: np.random.Generator, count: int) -> str:
    def word() -> str:
        text = "".join(rng.choice(list("0123456789" if rng.uniform() < 0.12 else _LETTERS), rng.integers(1, 9)))
        return str(
            rng.choice([text, text.title(), text.upper(), text + rng.choice(list(".,:)/-"))], p=[0.6, 0.22, 0.06, 0.12])
        )

    return " ".join(word() for _ in range(count))


def _write(rng: np.random.Generator, panel: Image.Image, paper: Colour) -> None:
    """Lines of text, some of them ruled, on buttons or after an icon."""
    pen = ImageDraw.Draw(panel)
    top = int(rng.integers(12))
    usual = 11 * 5 ** (rng.uniform() ** 2)
    name = _FONTS[rng.integers(len(_FONTS))]
    ink = _ink(rng, paper, 0.15)
    while top < panel.height:
        size = round(usual * rng.choice([1, 1, 1, 0.9, 1.5]))
        left = int(rng.integers(4, 30))
        font = _font(name, size)
        text = _words(rng, int(rng.integers(1, 10)))
        colour = ink
        style = rng.integers(9)
        if style == 0:
            fill = _colour(rng, rng.uniform(40, 250), 0.6)
            box = (left - 4, top - 2, left + pen.textlength(text, font) + 4, top + 1.3 * size)
            pen.rounded_rectangle(box, int(rng.integers(7)), fill, ink, int(rng.integers(2)))
            colour = _ink(rng, fill, 0)
        elif style == 1:
            pen.line((0, top - 2, panel.width, top - 2), _colour(rng, rng.uniform(60, 230), 0.1))
        elif style == 2:
            for _ in range(2):
                panel.paste(_ink(rng, paper, 0.8), (left, top), _stroke(rng, (size + 2, size + 2)))
            left += 2 * size
        elif style == 3:
            colour = _ink(rng, paper, 1)
        # Some systems set each letter on the pixel grid, and others wherever it falls.
        if len(text) % 2:
            pen.text((left, top), text, colour, font)
        else:
            mask = Image.new("L", (panel.width * _SCREEN_ZOOM, 2 * size * _SCREEN_ZOOM))
            ImageDraw.Draw(mask).text((left * _SCREEN_ZOOM, 0), text, 255, _font(name, size * _SCREEN_ZOOM))
            panel.paste(colour, (0, top), mask.reduce(_SCREEN_ZOOM))
        top += round(size * rng.choice([1.25, 1.5, 1.5, 2.2, 4]))


def _stroke(rng: np.random.Generator, size: tuple[int, int]) -> Image.Image:
    """An antialiased mask of one curve, zigzag or ellipse."""
    extent = np.array(size) * _SCREEN_ZOOM
    mask = Image.new("L", (int(extent[0]), int(extent[1])))
    points = rng.uniform(0, 1, (4, 2)) * extent
    pen = ImageDraw.Draw(mask)
    width = round(_SCREEN_ZOOM * 4 ** rng.uniform())
    kind = rng.integers(4)
    if kind == 0:
        fill = 255 if rng.uniform() < 0.3 else None
        pen.ellipse([*points[:2].min(0), *points[:2].max(0)], fill, 255, width)
    else:
        t = np.linspace(0, 1, 60)[:, None]
        bernstein = np.array([1, 3, 3, 1]) * t ** np.arange(4) * (1 - t) ** np.arange(3, -1, -1)
        curve = bernstein @ points
        pen.line((points if kind == 1 else curve).ravel().tolist(), 255, width, "curve")
    return mask.reduce(_SCREEN_ZOOM)
