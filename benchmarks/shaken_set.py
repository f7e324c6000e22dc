"""Shaken pictures of our own making, on which `deblur`'s settings are chosen. None comes from a test set."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage, signal

SIDE, MARGIN = 272, 24
KINDS = ("photo", "photo", "photo", "grey levels", "page", "night", "code", "overlay", "sharp", "sharp print")
WIDE = ("grey levels", "photo", "page", "night")


class Case(NamedTuple):
    kind: str
    sharp: np.ndarray
    blurred: np.ndarray
    kernel: np.ndarray


def shake(rng: np.random.Generator, length: float) -> np.ndarray:
    """A smooth random path, so many pixels across."""
    path = ndimage.gaussian_filter1d(rng.normal(size=(2, 3000)), rng.uniform(80, 300))[:, 1000:2000].cumsum(1)
    path = (path - path.mean(1, keepdims=True)) * length / np.ptp(path, axis=1).max()
    radius = int(np.abs(path).max()) + 3
    counts = np.histogram2d(*path, bins=4 * (2 * radius + 1), range=[(-radius - 0.5, radius + 0.5)] * 2)[0]
    kernel = ndimage.gaussian_filter(counts, rng.uniform(1.2, 2.6)).reshape(-1, 4, 2 * radius + 1, 4).sum((1, 3))
    return kernel / kernel.sum()


def page(rng: np.random.Generator, side: int) -> np.ndarray:
    paper, size = rng.choice([255, rng.integers(180, 245)]), int(rng.integers(12, 26))
    image = Image.new("L", (side, side), int(paper))
    ink = int(rng.integers(0, 60))
    for top in range(4, side, int(1.4 * size)):
        words = ("".join(rng.choice(list("eeettaaoinshrdlucmwfgypbTA3"), rng.integers(2, 9))) for _ in range(14))
        ImageDraw.Draw(image).text((4, top), " ".join(words), ink, font_size=size)
    return np.asarray(image.convert("RGB")) / 255


def code(rng: np.random.Generator, side: int) -> np.ndarray:
    cell = int(rng.integers(3, 9))
    count = int(0.6 * side) // cell
    cells = rng.random((count if rng.random() < 0.6 else 1, count)) < 0.5
    marks = np.broadcast_to(cells, (count, count)).repeat(cell, 0).repeat(cell, 1)
    spare = side - len(marks)
    marks = np.pad(marks, (spare // 2, spare - spare // 2))
    return np.where(marks[..., None], rng.uniform(0, 0.15), np.full(3, rng.uniform(0.8, 1.05))).clip(0, 1)


def with_overlay(rng: np.random.Generator, pixels: np.ndarray, style: int) -> np.ndarray:
    image = Image.fromarray(pixels)
    pen = ImageDraw.Draw(image)
    if style == 0:
        pen.text((20, SIDE - 50), "Summer, 2019", "white", font_size=24, stroke_width=1, stroke_fill="black")
    elif style == 1:
        pen.rectangle((0, 0, SIDE, 25), "black")
        pen.rectangle((0, SIDE - 26, SIDE, SIDE), "black")
    else:
        pen.rectangle((0, 0, SIDE - 1, SIDE - 1), outline="white", width=10)
    return np.asarray(image)


def cases(photos: Path, count: int, seed: int = 0, wide: bool = False) -> Iterator[Case]:
    """`wide` ones are of four photos side by side, under shakes of 35 to 100 pixels."""
    files, kinds = sorted(photos.iterdir()), WIDE if wide else KINDS
    side, margin = (640, 48) if wide else (SIDE + 2 * MARGIN, MARGIN)
    for index in range(count):
        rng, kind = np.random.default_rng([seed, index]), kinds[index % len(kinds)]
        crops = [
            np.asarray(Image.open(rng.choice(files)).convert("RGB"))[:320, :320] / 255 for _ in range(1 + 3 * wide)
        ]
        scene = np.vstack([np.hstack(crops[:2]), np.hstack(crops[2:])]) if wide else crops[0]
        if kind in ("page", "code", "sharp print"):
            scene = page(rng, side) if kind == "page" or (kind != "code" and rng.random() < 0.4) else code(rng, side)
        gamma, toe = (1, 0) if kind == "grey levels" else (rng.uniform(1.8, 2.7), rng.uniform(0, 0.08))
        light = ((scene * (0.35 if kind == "night" else 1) + toe) / (1 + toe)) ** gamma
        for _ in range(rng.integers(3, 12) if kind == "night" else 0):
            squares = ((np.indices((side, side)) - rng.uniform(0, side, (2, 1, 1))) ** 2).sum(0)[..., None]
            light += 10 ** rng.uniform(0.5, 2) * rng.uniform(0.5, 1, 3) * np.exp(-squares / rng.uniform(1, 6))
        kernel = (
            np.ones((1, 1)) if kind.startswith("sharp") else shake(rng, rng.uniform(*(35, 100) if wide else (8, 27)))
        )
        shaken = signal.fftconvolve(light, kernel[::-1, ::-1, None], "same", (0, 1))
        sharp, blurred = (
            255 * (v[margin:-margin, margin:-margin].clip(0) ** (1 / gamma) * (1 + toe) - toe) for v in (light, shaken)
        )
        blurred += rng.normal(0, rng.uniform(0.5, 2.5) * (not kind.startswith("sharp")), blurred.shape)
        sharp, blurred = (np.uint8(v.clip(0, 255).round()) for v in (sharp, blurred))
        if kind == "overlay":
            sharp, blurred = (with_overlay(rng, v, index // len(KINDS) % 3) for v in (sharp, blurred))
        if rng.random() < 0.3 and not kind.startswith("sharp"):
            Image.fromarray(blurred).save(buffer := io.BytesIO(), "JPEG", quality=int(rng.integers(88, 98)))
            blurred = np.asarray(Image.open(buffer))
        yield Case(kind, sharp, blurred, kernel)
