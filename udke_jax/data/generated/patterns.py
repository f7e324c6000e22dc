"""Generated pictures, for training with no data and for the regular patterns that photos seldom hold."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image, ImageDraw

from udke_jax.data.sources import Photo

if TYPE_CHECKING:
    from jaxtyping import Float

_OVERSAMPLE = 3


def synthetic_photos(count: int, side: int) -> list[Photo]:
    return [Photo(f"synthetic_{i:04d}", repr(("synthetic 1", i, side)), partial(draw, i, side)) for i in range(count)]


def draw(seed: int, side: int) -> Float[np.ndarray, "side side 3"]:
    """Overlapping discs, and grids of windows and stripes seen in perspective."""
    rng, size = np.random.default_rng(seed), side * _OVERSAMPLE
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
        origin, tilt = rng.uniform(0.15, 0.85, 2) * size, rng.uniform(-0.6, 0.6, 2)
        counts = np.maximum(np.linalg.norm(axes, axis=1) / _OVERSAMPLE / (5 * 9 ** rng.uniform(size=2)), 1).astype(int)
        counts[1] = counts[1] if rng.uniform() < 0.6 else 1
        cell, shade = rng.uniform(0.3, 0.9, 2) / counts, np.array(colour())
        boxes = [(np.zeros(2), np.ones(2), colour())]
        boxes += [(at / counts, cell, tuple((shade * rng.uniform(0.8, 1)).astype(int))) for at in np.ndindex(*counts)]
        for corner, extent, fill in boxes:
            points = corner - 0.5 + extent * np.array([[0, 0], [0, 1], [1, 1], [1, 0]])
            pen.polygon((origin + points @ axes / (1 + points @ tilt)[:, None]).ravel().tolist(), fill)
    shading = Image.fromarray(rng.uniform(0.7, 1.1, (5, 5)).astype(np.float32)).resize(
        (side, side), Image.Resampling.BICUBIC
    )
    picture = np.asarray(canvas.resize((side, side), Image.Resampling.BICUBIC)) / 255 * np.asarray(shading)[..., None]
    return (picture + rng.normal(0, 0.008, (side, side, 1))).clip(0, 1).astype(np.float32)
