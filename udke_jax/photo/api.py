"""`upscale`, `deblur` and `estimate_kernel`, for pictures that are arrays."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from udke_jax.imagefiles.picture import Layout, Picture
from udke_jax.model import tiles
from udke_jax.model.interface import Model
from udke_jax.photo import pipeline
from udke_jax.photo.options import Framing, ModelSource, Options, deblurring_model
from udke_jax.photo.pipeline import Result
from udke_jax.photo.samples import check_layout, of_array, to_array
from udke_jax.photo.tiled import Progress


def upscale(
    image: ArrayLike,
    scale: float | None = None,
    noise: float | None = None,
    kernel: ArrayLike | str | None = None,
    align: str = "center",
    strength: float = 1.0,
    model: Model | str | os.PathLike[str] | None = None,
    *,
    width: int | None = None,
    height: int | None = None,
    region: Sequence[int] | None = None,
    tile: int = tiles.TILE,
    passes: int | None = None,
    precision: str = "auto",
    kernel_size: int | None = None,
    progress: Callable[[float], object] | None = None,
) -> Result:
    """Enlarge one picture, removing its blur and noise.

    Args:
        image: `(H, W)` or `(H, W, C)` holding grey or RGB, then optionally alpha. uint8, uint16, or floats in [0, 1].
            The masked samples of a `numpy.ma` array have no effect, and are masked in the result.
        scale: Any factor from 1 to 8; 2 by default. 1 removes blur and noise and keeps the size.
        noise: The noise's standard deviation in 8-bit grey levels; estimated if left out.
        kernel: The blur in output pixels, as `degrade` takes it; estimated if left out. It may be a name:
            "gaussian:SIGMA", "disk:RADIUS", or the filter that shrank the picture, which is "bicubic", "lanczos",
            "bilinear" or "box". It may be a grid `(rows, columns, k, k)`, as `VaryingBlur` takes it.
        align: "center" is the grid of ordinary resizers. "corner" is the grid of `degrade`, where LR pixel i lies
            on HR pixel `scale * i`.
        strength: The share of the blur to remove, from 0 to 1.
        model: A loaded model, or what `load_model` takes. The shipped one for the scale by default.
        width: The result's width, in place of `scale`.
        height: The result's height, in place of `scale`.
        region: `(x, y, width, height)` in input pixels. Only this part is restored, with the whole picture's
            kernel and noise.
        tile: The largest side to process at once, from 64 to 1024 input pixels. A wide kernel may need more.
        passes: Average over 1, 2, 4 or 8 flips of the picture, for a slightly better result in that many times as
            long. The default is 1.
        precision: "auto" runs the shipped models' Net_X in 8-bit integers for an 8-bit picture on a CPU, which is
            much faster and hardly worse. "float32" never does.
        kernel_size: The odd width, in output pixels, of a kernel that `deblur` estimates and removes first. Without
            it and without `model`, that is done wherever a blur is sure to be too wide for the model.
        progress: Called after each tile with the share of the picture that it was.
    """
    framing = Framing(scale, width, height, region, align)
    options = Options(framing, noise, kernel, strength, model, tile, passes, precision, kernel_size)
    return _restore_array(image, options, progress)


def deblur(
    image: ArrayLike,
    kernel: ArrayLike | str | None = None,
    kernel_size: int | None = None,
    noise: float | None = None,
    *,
    strength: float = 1.0,
    model: Model | str | os.PathLike[str] | None = None,
    region: Sequence[int] | None = None,
    passes: int | None = None,
    progress: Callable[[float], object] | None = None,
) -> Result:
    """Remove camera shake or defocus from one picture, and keep its size.

    One kernel serves the whole picture, or a grid of them if the camera rolled. Each result is checked, and
    `Result.outcome` says what came of it. A picture that is sharp, or whose blur cannot be found, comes back as it was.

    Args:
        image: As for `upscale`.
        kernel: The blur as `degrade` or `VaryingBlur` takes it, "gaussian:SIGMA" or "disk:RADIUS"; estimated if left
            out. It is centred on its centroid, so the picture does not move.
        kernel_size: The odd width of the kernel to estimate. By default it is found from the picture, up to 151.
        noise: The noise's standard deviation in 8-bit grey levels; estimated if left out.
        strength: The share of the blur to remove, from 0 to 1.
        model: A model of scale 1, or what `load_model` takes. The shipped "deblur" by default.
        region: `(x, y, width, height)`. Only this part is restored, with the whole picture's kernel and noise.
        passes: Average over 1, 2, 4 or 8 flips of the picture, for a slightly better result in more time.
        progress: Called after each tile with the share of the picture that it was.
    """
    framing = Framing(1, region=region)
    options = Options(framing, noise, kernel, strength, deblurring_model(model), passes=passes, kernel_size=kernel_size)
    return _restore_array(image, options, progress)


def merge(
    frames: Sequence[ArrayLike],
    scale: int = 1,
    noise: float | None = None,
    *,
    strength: float = 1.0,
    passes: int | None = None,
    progress: Callable[[float], object] | None = None,
) -> Result:
    """Make one sharp picture from several hand-held frames of a still scene. It lies on the first frame's grid.

    The frames may be shifted by a tenth of their size, turned by a degree or two, and exposed differently. What moves
    in one frame is left out, and so is a frame of another scene, with a warning. `Result.kernel` is `(n, k, k)`, for
    the frames that were used, and `Result.left_out` has the indices of the others.

    Args:
        frames: 2 to 32 pictures of one size, each as `upscale` takes it.
        scale: 1, 2, 3 or 4.
        noise: The noise's standard deviation in each frame, in 8-bit grey levels; estimated if left out.
        strength: The share of the blur to remove, from 0 to 1.
        passes: Average over 1, 2, 4 or 8 flips of the picture, for a slightly better result in more time.
        progress: Called after each tile with the share of the picture that it was.
    """
    from udke_jax.photo import merge as merging  # Slow to import.

    if isinstance(frames, np.ndarray) and (frames.ndim == 2 or (frames.ndim == 3 and frames.shape[-1] <= 4)):
        frames = [frames]  # One picture, and not a stack of them.
    merging.check_count(len(frames))
    arrays = [check_layout(frame) for frame in frames]
    for array in arrays:
        of_array(array)
    pictures = [(f"frame {index}", Picture(a, Layout.usual(a.shape[-1]))) for index, a in enumerate(arrays)]
    merging.check(pictures, scale)
    options = Options(
        Framing(scale), noise, None, strength, deblurring_model(None) if scale == 1 else None, passes=passes
    )
    return _restore_array(frames[0], options, progress, partial(merging.run, pictures))


def _restore_array(image: ArrayLike, options: Options, progress: Progress, run: Callable = pipeline.run) -> Result:
    array = check_layout(image)
    plan = options.plan(array.shape)
    found = run(of_array(array), plan, progress)
    for note in found.notes:
        warnings.warn(note, stacklevel=3)
    left_out = tuple(found.facts.get("left_out", ()))
    restored = to_array(found.image, image, plan.grid)
    return Result(restored, found.kernel, found.noise, found.facts.get("outcome"), left_out)


def estimate_kernel(
    image: ArrayLike, scale: float = 2, noise: float | None = None, model: ModelSource = None
) -> Float[np.ndarray, "k k"]:
    """The blur in output pixels, as `upscale` would report it, without restoring the picture.

    At scale 1 it is the kernel that `deblur` finds.
    """
    if scale == 1 and model is None:
        model = deblurring_model(None)
    array = check_layout(image)
    plan = Options(Framing(scale), noise, model=model).plan(array.shape, restored=False)
    found = pipeline.run(of_array(array), plan)
    for note in found.blur.notes:
        warnings.warn(note, stacklevel=2)
    return found.kernel
