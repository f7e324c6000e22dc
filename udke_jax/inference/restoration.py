"""Restoring grey or RGB values in any units, with one blur, onto the model's grid."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import ndimage

from udke_jax.data import pool
from udke_jax.inference import regrid
from udke_jax.inference.engine import Restorer
from udke_jax.inference.exposure import WHOLE, Exposure, Window, is_eight_bit
from udke_jax.io.grid import Axis, Grid

if TYPE_CHECKING:
    from collections.abc import Callable

    from jaxtyping import Bool, Float

    from udke_jax.inference.options import Options
    from udke_jax.model.interface import Model

    Image = Float[np.ndarray, "height width c"]
    Kernel = Float[np.ndarray, "k k"]

_FLUX_SCALE = 1.5  # In input pixels: brightness is held to the input's over any patch much wider than this.
_FLUX_STEPS = 2


class Blur(NamedTuple):
    """In the model's output pixels."""

    kernel: Kernel  # As it is reported.
    stages: Float[np.ndarray, "stages k k"]  # As the model is given it.
    offset: Float[np.ndarray, " 2"]  # How far the model's result must move for `kernel` to be its blur.
    known: bool


class Job(NamedTuple):
    """What every band of a picture shares."""

    model: Model
    context: tuple[slice, slice]  # The part of the picture to restore.
    shift: float  # Input pixel i is to lie on output pixel `scale * i + shift`.
    options: Options
    white: float  # The value that 255 grey levels of noise stand for.
    compression: float  # As the file states it.

    def restorers(self, exposure: Exposure, window: Window) -> tuple[Restorer, Restorer]:
        """One for the whole picture, and one for the part."""
        options, level = self.options, 255 * exposure.noise / window.span
        level = min(level, max(255 * exposure.noise / self.white, self.model.config.max_noise))
        # Integers add about a third of an 8-bit level to the result, which a deeper picture would show.
        quick = options.precision == "auto" and window is WHOLE and is_eight_bit(exposure.values)
        whole = Restorer(self.model, window.show(exposure.values), level, options.tile, False, options.passes, quick)
        whole.compression = whole.compression or self.compression
        return whole, whole.part(self.context)


def given_blur(job: Job, kernel: Kernel, centred: bool) -> Blur:
    middle = pool.centre(kernel)
    stages = np.stack([middle] * job.model.config.stages).astype(np.float32)
    return Blur(middle, stages, np.zeros(2), True) if centred else Blur(kernel, stages, pool.centroid(kernel), True)


def estimated_blur(whole: Restorer, part: Restorer, centred: bool) -> Blur:
    with ThreadPoolExecutor(1) as helper:
        prepared = helper.submit(part.prepare)
        estimates = whole.estimate()
        prepared.result()
    return blur_of(whole, estimates, centred)


def blur_of(whole: Restorer, estimates: Float[np.ndarray, "stages+1 k k"], centred: bool) -> Blur:
    kernel, offset = whole.model.reported(estimates[-1]), np.zeros(2)
    if centred and not whole.model.centres_kernel and kernel.sum() > 0:
        kernel, offset = pool.resize_support(pool.centre(pool.normalise(kernel)), len(kernel)), -pool.centroid(kernel)
    return Blur(kernel, whole.schedule(estimates), offset, False)


def restore(
    job: Job,
    exposure: Exposure,
    blur: Blur | None,
    centred: bool,
    limits: tuple[float, float],
    progress: Callable[[float], object] | None,
) -> tuple[Image, Blur]:
    """The part, within `limits`, and the blur: estimated from the whole picture unless it is given."""
    ready = {}
    if blur is None:
        whole, ready[exposure.telling] = job.restorers(exposure, exposure.windows[exposure.telling])
        blur = estimated_blur(whole, ready[exposure.telling], centred)

    def run(index: int) -> Image:
        restorer = ready.pop(index, None) or job.restorers(exposure, exposure.windows[index])[1]
        offset, report = tuple(blur.offset + job.shift), None if index else progress
        return restorer.restore(blur.stages, offset, job.options.strength, known=blur.known, progress=report)[0]

    shown, scale = run(0), job.model.config.scale
    if exposure.windows[0] is WHOLE:
        return shown, blur
    values, out = exposure.values[job.context], exposure.windows[0].undo(shown)
    clipped = np.ones(values.shape[:2], bool)
    for index, window in enumerate(exposure.windows[:-1]):
        clipped &= _clipped(values, shown, window, limits)
        if not clipped.any():
            break
        # A clipped pixel spoils the result as far around it as the blur reaches.
        reach = 2 + len(blur.kernel) // (2 * scale)
        share = ndimage.uniform_filter(ndimage.maximum_filter(clipped, 2 * reach + 1).astype(np.float32), 3)
        clipped, shown = share > 1e-3, run(index + 1)
        out += share.repeat(scale, 0).repeat(scale, 1)[..., None] * (exposure.windows[index + 1].undo(shown) - out)
    return _keep_flux(out, values, blur.kernel, job, limits), blur


def _clipped(values: Image, shown: Image, window: Window, limits: tuple[float, float]) -> Bool[np.ndarray, "h w"]:
    """Where the input or its restoration met an end of the window, and the values could have gone further."""
    (h, w, channels), scale = values.shape, len(shown) // len(values)
    blocks = shown.reshape(h, scale, w, scale, channels)
    bright = (values > window.low + window.span) | (blocks.max((1, 3)) > 0.97)
    dark = values < window.low
    return ((bright & (window.low + window.span < limits[1])) | (dark & (window.low > limits[0]))).any(-1)


def without_negatives(image: Image, factor: float) -> Image:
    """Cut off the dark rings that resampling leaves around a star, and take the flux that this adds from the star."""
    if image.min() >= 0:
        return image
    width, clipped = (_FLUX_SCALE * factor, _FLUX_SCALE * factor, 0), image.clip(0)
    wanted, found = ndimage.gaussian_filter(image, width), ndimage.gaussian_filter(clipped, width)
    ratio = np.divide(wanted, found, out=np.ones_like(found), where=found > 0)
    return clipped * ndimage.gaussian_filter(ratio.clip(0, 1), width)


def _keep_flux(out: Image, values: Image, kernel: Kernel, job: Job, limits: tuple[float, float]) -> Image:
    """A model takes faint sources for noise and clips rings. This gives back what the result, blurred again, lacks."""
    scale = job.model.config.scale
    coarse = Grid(*(Axis(job.shift + (1 - scale) / 2, scale, n) for n in values.shape[:2]))
    fine = Grid(*(Axis(0.5 - (job.shift + 0.5) / scale, 1 / scale, n) for n in out.shape[:2]))
    left = regrid.rescale_kernel(kernel.astype(np.float64), 1 / scale) * job.options.strength
    left[len(left) // 2, len(left) // 2] += 1 - left.sum()

    def smooth(low: Image) -> Image:
        return ndimage.gaussian_filter(low, (_FLUX_SCALE, _FLUX_SCALE, 0))

    def observed(image: Image) -> Image:
        return ndimage.correlate(regrid.resample(image, coarse), left[..., None])

    out += regrid.resample(smooth(values - observed(out)), fine)
    if limits[0] == 0 and out.min() < 0:
        # Cutting off the dark rings adds flux. Richardson and Lucy's step takes it back, and stays above zero.
        for _ in range(_FLUX_STEPS):
            wanted, found = smooth(values), smooth(observed(out.clip(0, out=out)).clip(0))
            ratio = np.divide(wanted, found, out=np.ones_like(found), where=found > 1e-6 * np.abs(wanted))
            out *= regrid.resample(ndimage.convolve(smooth(ratio.clip(0, 4)), left[..., None]), fine)
    return out.clip(*limits, out=out)
