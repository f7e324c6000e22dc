"""Generated facades: whole pictures of long, parallel edges, whose spectrum says little about the blur."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from udke_jax.data.sources import Photo

if TYPE_CHECKING:
    from jaxtyping import Float

_OVERSAMPLE = 2


def facade_photos(count: int, side: int) -> list[Photo]:
    return [Photo(f"facade_{i:04d}", repr(("facade 1", i, side)), partial(draw, i, side)) for i in range(count)]


def draw(seed: int, side: int) -> Float[np.ndarray, "side side 3"]:
    """Storeys seen in perspective. Each band of a storey is plain, or repeats a few bars along its length."""
    rng = np.random.default_rng([2, seed])
    points = np.indices((side * _OVERSAMPLE,) * 2, np.float32).transpose(1, 2, 0) / _OVERSAMPLE
    turns = rng.integers(2) * np.pi / 2 + rng.normal(0, rng.choice([0.03, 0.3]), 2) + [0, np.pi / 2]
    depth = 1 + points @ rng.uniform(-0.25, 0.4, 2) / side
    up, along = (points @ [np.cos(turn), np.sin(turn)] / depth for turn in turns)
    middle, contrast = rng.uniform(0.3, 0.65) + rng.normal(0, 0.04, 3), rng.uniform(0.15, 0.5)

    def bars(position: np.ndarray, period: float, count: int) -> np.ndarray:
        widths = rng.uniform(0.1, 1, count) ** 2
        return np.searchsorted(np.cumsum(widths / widths.sum())[:-1], position / period % 1)

    count, bay = int(rng.integers(2, 7)), 12 * 14 ** rng.uniform()
    bands, picture = bars(up, 16 * 20 ** rng.uniform(), count), np.empty((*up.shape, 3), np.float32)
    for band in range(count):
        kinds, where = int(rng.integers(1, 6)), bands == band
        colours = middle + contrast * rng.uniform(-1, 1, (kinds, 1)) + rng.normal(0, 0.02, (kinds, 3))
        picture[where] = colours[bars(along[where], max(bay / rng.choice([1, 1, 2, 4]), 10), kinds)]
    picture = ndimage.gaussian_filter(picture, 0.5 * _OVERSAMPLE, axes=(0, 1))[::_OVERSAMPLE, ::_OVERSAMPLE]
    # Uneven light, stains and grain.
    for width, amount in ((side / 8, 0.12), (5, 0.03), (0.7, 0.025)):
        field = ndimage.gaussian_filter(rng.normal(size=(side, side)), width, mode="wrap")
        picture = picture * (1 + amount * rng.uniform(0.2, 1) * (field - field.mean()) / field.std())[..., None]
    return picture.clip(0, 1).astype(np.float32)
