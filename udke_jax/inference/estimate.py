"""Estimating a picture's blur without restoring it."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from udke_jax.inference import arrays, channels, memory, regrid, restoration, samples, tiles
from udke_jax.inference.framing import Framing
from udke_jax.inference.options import Options
from udke_jax.inference.threads import serial_blas
from udke_jax.io import images
from udke_jax.io.picture import Layout

if TYPE_CHECKING:
    from pathlib import Path

    from jaxtyping import Bool, Float
    from numpy.typing import ArrayLike

    from udke_jax.inference.engine import Restorer
    from udke_jax.inference.options import ModelSource

SMALLEST = 32  # Pixels on the shorter side.
LEAST_DETAIL = 1.5  # Grey levels.


class Estimate(NamedTuple):
    kernel: Float[np.ndarray, "k k"]
    noise: float  # In 8-bit grey levels.
    compression: float  # The multiplier of JPEG's tables, or 0.


class TooLittleDetailError(ValueError):
    """A model would answer with the kernel that it expects, and not with this picture's."""


@serial_blas
def estimate_kernel(
    image: ArrayLike, scale: float = 2, noise: float | None = None, model: ModelSource = None
) -> Float[np.ndarray, "k k"]:
    """The blur in output pixels, as `upscale` with these arguments would report it, without restoring the picture."""
    options, array = Options(Framing(scale), noise, model=model), arrays.check_layout(image)
    restorer, level = _prepare(arrays.as_floats(array), Layout.usual(array.shape[-1]), options, channels.Units(), None)
    return _estimate(restorer, level, options).kernel


@serial_blas
def estimate_file(path: Path, options: Options) -> Estimate:
    picture = images.read(path, lambda height, width, count: memory.admit(height, width, count, 1, 0, 0))
    values, units, missing, _ = samples.as_values(picture)
    restorer, level = _prepare(values, picture.layout, options, units, missing)
    if min(values.shape[:2]) < SMALLEST:
        raise TooLittleDetailError(f"under {SMALLEST} pixels on a side, it has too little detail to tell its blur")
    if detail(restorer.y, restorer.noise) < max(LEAST_DETAIL, restorer.noise / 3):
        raise TooLittleDetailError("it has too little detail to tell its blur")
    return _estimate(restorer, level, options)


def detail(y: Float[np.ndarray, "h w c"], noise: float) -> float:
    """In grey levels: how much the slopes of the best crops vary beyond the noise, along their weakest direction."""
    crops = 255 * tiles.views(y, *tiles.views_shape(*y.shape[:2])).mean(-1)
    count, side = len(crops), crops.shape[1] // 2
    coarse = crops.reshape(count, side, 2, side, 2).mean((2, 4))  # Averaging weakens the noise, and spares the edges.
    down, across = np.diff(coarse, axis=1), np.diff(coarse, axis=2)
    slopes = np.stack([down[..., 1:] + down[..., :-1], across[:, 1:] + across[:, :-1]]).reshape(2, -1) / 2
    return float(np.sqrt(max(np.linalg.eigvalsh(np.cov(slopes))[0] - noise**2 / 4, 0)))


def _prepare(
    values: Float[np.ndarray, "h w c"],
    layout: Layout,
    options: Options,
    units: channels.Units,
    missing: Bool[np.ndarray, "h w c"] | None,
) -> tuple[Restorer, float]:
    exposed = channels.expose_group(values, slice(0, layout.colours), layout, options, units, missing)
    model, everything = options.model_for(*values.shape[:2]), (slice(None), slice(None))
    job = restoration.Job(model, everything, 0, options, units.white, units.compression)
    return job.restorers(exposed, exposed.windows[exposed.telling])[0], 255 * exposed.total_noise / units.white


def _estimate(restorer: Restorer, noise: float, options: Options) -> Estimate:
    kernel = restoration.blur_of(restorer, restorer.estimate(), centred=True).kernel
    factor = options.framing.factor(*restorer.shape[:2]) / restorer.model.config.scale
    return Estimate(np.array(regrid.rescale_kernel(kernel, factor), np.float32), noise, restorer.compression)
