"""`upscale`: one picture in, its enlargement and its kernel out."""

from __future__ import annotations

import dataclasses
import os
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from udke_jax.data import pool
from udke_jax.degradation.checks import as_scale
from udke_jax.inference import arrays, flips, memory, tiles
from udke_jax.inference.engine import Restorer
from udke_jax.inference.noise import estimate_noise
from udke_jax.inference.resize import enlarge
from udke_jax.io.pixels import split_alpha
from udke_jax.model.store import load_model, shipped_names
from udke_jax.model.unroll import Model

if TYPE_CHECKING:
    from collections.abc import Callable

    from jaxtyping import Float
    from numpy.typing import ArrayLike


@dataclasses.dataclass(frozen=True)
class Result:
    image: Float[np.ndarray, "height width *channels"]  # float32 in [0, 1], with the input's channels.
    kernel: Float[np.ndarray, "k k"]  # The blur, in HR pixels.
    noise: float  # As given or estimated, in 8-bit grey levels.


def upscale(
    image: ArrayLike,
    scale: int = 2,
    noise: float | None = None,
    kernel: ArrayLike | None = None,
    align: str = "center",
    strength: float = 1.0,
    model: Model | str | os.PathLike[str] | None = None,
    *,
    tile: int = tiles.TILE,
    passes: int | None = None,
    progress: Callable[[float], object] | None = None,
) -> Result:
    """Enlarge one picture, removing its blur and noise.

    Args:
        image: `(H, W)` or `(H, W, C)` holding grey or RGB, then optionally alpha. uint8, uint16, or floats in [0, 1].
        scale: 2, 3 or 4 with the shipped models.
        noise: The noise's standard deviation in 8-bit grey levels; estimated if left out.
        kernel: The blur in HR pixels, as `degrade` takes it; estimated if left out.
        align: "center" is the grid of ordinary resizers. "corner" is the grid of `degrade`, where LR pixel i lies
            on HR pixel `scale * i`.
        strength: The share of the blur to remove, from 0 to 1.
        model: A loaded model, or what `load_model` takes. The shipped one for the scale by default.
        tile: The largest side, in input pixels, to process at once.
        passes: Average over 1, 2, 4 or 8 flips of the picture, for a slightly better result in that many times as
            long. By default a shipped model takes 4 up to 256x160 pixels, 2 at 256x256, and 1 on large pictures.
        progress: Called after each tile with the share of the picture that it was.
    """
    check_options(noise, align, strength, tile, passes)
    model = choose_model(model, scale)
    array = arrays.check_layout(image)
    height, width, channels = array.shape
    memory.admit(height, width, channels, scale)
    colour, alpha = split_alpha(arrays.as_floats(array))
    visible = None
    if alpha is not None:
        visible = alpha[..., 0] > 0
        colour = arrays.fill_hidden(colour, visible)
    gain = arrays.exposure(colour)
    colour = colour if gain == 1 else colour * gain
    noise = estimate_noise(colour, visible) / gain if noise is None else float(noise)
    if noise > model.config.max_noise:
        warnings.warn(
            f"the noise level {noise:.1f} is beyond the {model.config.max_noise:g} that the model was trained on",
            stacklevel=2,
        )

    restorer = Restorer(model, colour, min(noise * gain, max(noise, model.config.max_noise)), tile, passes=passes)
    grid = np.full(2, (scale - 1) / 2 if align == "center" else 0.0)
    if kernel is None:
        with ThreadPoolExecutor(1) as helper:
            prepared = helper.submit(restorer.prepare)
            estimates = restorer.estimate()
            prepared.result()
        blur, kernels, offset = estimates[-1], restorer.schedule(estimates), grid
        if align == "center" and not model.centres_kernel and blur.sum() > 0:
            blur, offset = pool.resize_support(pool.centre(pool.normalise(blur)), len(blur)), grid - pool.centroid(blur)
    else:
        given = pool.normalise(kernel)
        centred = pool.centre(given)
        kernels = restorer.constant(centred)
        blur, offset = (centred, grid) if align == "center" else (given, pool.centroid(given))
    out = restorer.restore(kernels, tuple(offset), strength, known=kernel is not None, progress=progress)[0]
    out /= gain
    if alpha is not None:
        out = np.concatenate([out, enlarge(alpha, scale, grid[0])], -1)
    return Result(out[..., 0] if np.ndim(image) == 2 else out, np.array(blur, np.float32), noise)


def check_options(
    noise: float | None, align: str, strength: float, tile: int = tiles.TILE, passes: int | None = None
) -> None:
    if passes is not None and (not isinstance(passes, Integral) or passes not in flips.PASSES):
        raise ValueError(f"passes is {passes!r}, but must be 1, 2, 4 or 8")
    if tile < tiles.SMALLEST:
        raise ValueError(f"tile is {tile}, but must be at least {tiles.SMALLEST} pixels")
    if noise is not None and not 0 <= noise <= 255:
        raise ValueError(f"noise is {noise}, but must be a standard deviation from 0 to 255 grey levels")
    if align not in ("center", "corner"):
        raise ValueError(f"align is {align!r}, but must be 'center' or 'corner'")
    if not 0 <= strength <= 1:
        raise ValueError(f"strength is {strength}, but must be from 0 to 1")


def choose_model(model: Model | str | os.PathLike[str] | None, scale: int) -> Model:
    scale = as_scale(scale)
    if model is None:
        model = f"compact_x{scale}"
        if model not in shipped_names():
            scales = ", ".join(name.removeprefix("compact_x") for name in shipped_names() if "compact_x" in name)
            raise ValueError(f"unsupported scale {scale}: the shipped models enlarge by {scales}")
    if not isinstance(model, Model):
        model = _shipped(model) if model in shipped_names() else load_model(model)
    return model.at_scale(scale)


_shipped = cache(load_model)
