"""Keeping a measurement's flux. A model takes faint sources for noise, and clipping its dark rings adds light."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from udke_jax.kernels.ops import Kernel, rescaled
from udke_jax.resampling import Axis, Grid, resample

Image = Float[np.ndarray, "height width c"]

_FLUX_SCALE = 1.5  # In input pixels: brightness is held to the input's over any patch much wider than this.
_FLUX_STEPS = 2


def back_project(
    out: Image, values: Image, kernel: Kernel, shift: float, strength: float, limits: tuple[float, float]
) -> Image:
    """One step of smoothed back-projection onto the input, whose pixel i lies on pixel `scale * i + shift` of `out`."""
    scale = len(out) // len(values)
    coarse = Grid(*(Axis(shift + (1 - scale) / 2, scale, n) for n in values.shape[:2]))
    fine = Grid(*(Axis(0.5 - (shift + 0.5) / scale, 1 / scale, n) for n in out.shape[:2]))
    removed = rescaled(kernel.astype(np.float64), 1 / scale) * strength
    removed[len(removed) // 2, len(removed) // 2] += 1 - removed.sum()

    def smooth(low: Image) -> Image:
        return ndimage.gaussian_filter(low, (_FLUX_SCALE, _FLUX_SCALE, 0))

    def observed(image: Image) -> Image:
        return ndimage.correlate(resample(image, coarse), removed[..., None])

    out += resample(smooth(values - observed(out)), fine)
    if limits[0] == 0 and out.min() < 0:
        # Cutting off the dark rings adds flux. A Richardson-Lucy step takes it back, and stays above zero.
        wanted = smooth(values)
        for _ in range(_FLUX_STEPS):
            found = smooth(observed(out.clip(0, out=out)).clip(0))
            ratio = np.divide(wanted, found, out=np.ones_like(found), where=found > 1e-6 * np.abs(wanted))
            out *= resample(ndimage.convolve(smooth(ratio.clip(0, 4)), removed[..., None]), fine)
    return out.clip(*limits, out=out)


def without_negatives(image: Image, factor: float) -> Image:
    """Cut off the dark rings that resampling leaves around a star, and take the flux that this adds from the star."""
    if image.min() >= 0:
        return image
    width = (_FLUX_SCALE * factor, _FLUX_SCALE * factor, 0)
    clipped = image.clip(0)
    wanted = ndimage.gaussian_filter(image, width)
    found = ndimage.gaussian_filter(clipped, width)
    ratio = np.divide(wanted, found, out=np.ones_like(found), where=found > 0)
    return clipped * ndimage.gaussian_filter(ratio.clip(0, 1), width)
