"""Generated screenshots, signs and line art, which photos seldom hold."""

from __future__ import annotations

from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from udke_jax.data.sources import Photo

if TYPE_CHECKING:
    from jaxtyping import Float

    Colour = tuple[int, ...]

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
_OVERSAMPLE = 4


def screen_photos(count: int, side: int) -> list[Photo]:
    return [Photo(f"screen_{i:04d}", repr(("screen 1", i, side)), partial(draw, i, side)) for i in range(count)]


def draw(seed: int, side: int) -> Float[np.ndarray, "side side 3"]:
    """Panels that each hold text, controls or a drawing."""
    rng = np.random.default_rng([1, seed])
    canvas, panels, dark = Image.new("RGB", (side, side)), [(0, 0, side, side)], rng.uniform() < 0.3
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


def _colour(rng: np.random.Generator, level: float, vivid: float) -> Colour:
    return tuple(int(v) for v in np.clip(level + rng.normal(0, 70, 3) * (rng.uniform() < vivid), 0, 255))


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
    pen, top, usual = ImageDraw.Draw(panel), int(rng.integers(12)), 11 * 5 ** (rng.uniform() ** 2)
    name, ink = _FONTS[rng.integers(len(_FONTS))], _ink(rng, paper, 0.15)
    while top < panel.height:
        size, left = round(usual * rng.choice([1, 1, 1, 0.9, 1.5])), int(rng.integers(4, 30))
        font, text, colour = _font(name, size), _words(rng, int(rng.integers(1, 10))), ink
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
            mask = Image.new("L", (panel.width * _OVERSAMPLE, 2 * size * _OVERSAMPLE))
            ImageDraw.Draw(mask).text((left * _OVERSAMPLE, 0), text, 255, _font(name, size * _OVERSAMPLE))
            panel.paste(colour, (0, top), mask.reduce(_OVERSAMPLE))
        top += round(size * rng.choice([1.25, 1.5, 1.5, 2.2, 4]))


def _stroke(rng: np.random.Generator, size: tuple[int, int]) -> Image.Image:
    """An antialiased mask of one curve, zigzag or ellipse."""
    extent = np.array(size) * _OVERSAMPLE
    mask, points = Image.new("L", (int(extent[0]), int(extent[1]))), rng.uniform(0, 1, (4, 2)) * extent
    pen, width, kind = ImageDraw.Draw(mask), round(_OVERSAMPLE * 4 ** rng.uniform()), rng.integers(4)
    if kind == 0:
        pen.ellipse([*points[:2].min(0), *points[:2].max(0)], 255 if rng.uniform() < 0.3 else None, 255, width)
    else:
        t = np.linspace(0, 1, 60)[:, None]
        curve = (np.array([1, 3, 3, 1]) * t ** np.arange(4) * (1 - t) ** np.arange(3, -1, -1)) @ points
        pen.line((points if kind == 1 else curve).ravel().tolist(), 255, width, "curve")
    return mask.reduce(_OVERSAMPLE)
