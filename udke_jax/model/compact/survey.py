"""The spectra of a picture's flat, usual and strong blocks, which tell a camera's work from a resizer's or a blur.

Grain shows in the flat blocks, sharpening and aliasing in the strong ones, and compression in the colour.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float

SIDE = 16
STRIDE = 7  # Not 8, so that it does not matter where JPEG's grid lies.
BANDS = np.array([0.5, 2.5, 4.5, 6.5, 8.5, 11, 13.5, 16.5, 23]) / (2 * SIDE)  # Their limits, in cycles a pixel.
FEATURES = 2 * 3 * (len(BANDS) - 1)
_PLANES = np.array([[0.3, 0.59, 0.11], [-0.17, -0.33, 0.5], [0.5, -0.42, -0.08]], np.float32)


def _analysis(length: int) -> Float[np.ndarray, "length coefficients"]:
    """The windowed DCT of each block along one axis, blind to the block's mean."""
    t = (np.arange(SIDE) + 0.5) / SIDE
    window = np.sin(np.pi * t) ** 2
    waves = np.cos(np.pi * np.outer(t, np.arange(SIDE))) * window[:, None]
    waves[:, 1:] -= np.outer(window, waves[:, 1:].sum(0)) / window.sum()
    waves /= np.linalg.norm(waves, axis=0)
    blocks = [np.pad(waves, ((top, length - SIDE - top), (0, 0))) for top in range(0, length - SIDE + 1, STRIDE)]
    return np.hstack(blocks).astype(np.float32)


def survey(y: Float[Any, "batch h w 3"]) -> Float[Any, "batch features"]:
    """In NumPy or in JAX, as y is."""
    xp = y.__array_namespace__()
    y = xp.pad(y, [(0, 0), *((0, max(SIDE - n, 0)) for n in y.shape[1:3]), (0, 0)], "symmetric")
    exact = {} if xp is np else {"precision": "highest"}  # The bands lie 60 dB apart.
    planes = xp.moveaxis(xp.matmul(255 * y, _PLANES.T, **exact), -1, 1)
    down, across = (_analysis(n) for n in y.shape[1:3])
    power = xp.matmul(down.T, xp.matmul(planes, across, **exact), **exact) ** 2
    power = xp.stack([power[:, 0], power[:, 1] + power[:, 2]], 1)
    power = power.reshape(len(y), 2, -1, SIDE, across.shape[1] // SIDE, SIDE).swapaxes(3, 4)
    radius = np.hypot(*np.indices((SIDE, SIDE))).reshape(-1, 1) / (2 * SIDE)
    bands = ((BANDS[:-1] < radius) & (radius <= BANDS[1:])).astype(np.float32)
    levels = xp.log(power.reshape(len(y), 2, -1, SIDE**2) @ (bands / bands.sum(0)) + 0.05)

    detail = levels[:, 0, :, 1:4].mean(-1)
    rank = (detail - detail.mean(1, keepdims=True)) / (detail.std(1, keepdims=True) + 0.3)
    weights = xp.stack([1 / (1 + xp.exp(4 * rank + 4)), xp.ones_like(rank), 1 / (1 + xp.exp(4 - 4 * rank))], 1)
    means = (weights / weights.sum(-1, keepdims=True))[:, None] @ levels
    # The finest band's level, and the slope from each band to the next, which ignores the contrast.
    slopes = means[..., :-1] - means[..., 1:]
    return xp.concatenate([2 * slopes - 1.5, means[..., -1:] / 1.5 + 1], -1).reshape(len(y), -1)
