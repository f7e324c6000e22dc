"""Kernel arithmetic: making users' kernels odd, square, centred and of sum 1, and changing their support or scale."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import ndimage

from udke_jax.resampling import Axis, Grid, resample

Kernel = Float[np.ndarray, "k k"]


def normalise(kernel: ArrayLike, name: str = "kernel") -> Kernel:
    """Divide by the sum, and pad with zeros to an odd square that keeps index `n // 2` as its middle."""
    array = np.ma.filled(np.ma.asarray(kernel, np.float64), 0)
    if array.ndim != 2 or not array.size:
        hint = "; a row is kernel[None], and a column kernel[:, None]" * (array.ndim == 1)
        raise ValueError(f"{name} has shape {array.shape}, but must be one matrix{hint}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity")
    if array.sum() <= 0.05 * np.abs(array).sum():
        raise ValueError(f"{name} sums to {array.sum():.3g}, but a blur's weights must have a positive sum")
    radius = max(array.shape) // 2
    padding = [(radius - n // 2, radius - (n - 1) // 2) for n in array.shape]
    return np.pad(array / array.sum(), padding)


def centroid(kernel: Kernel) -> Float[np.ndarray, " 2"]:
    """Row and column of the centre of mass, from the middle."""
    return (kernel * (np.indices(kernel.shape) - len(kernel) // 2)).sum((1, 2)) / kernel.sum()


def ellipse(kernel: Kernel) -> tuple[float, float, float]:
    """The standard deviations along the long and the short axis, and the long one's angle, anticlockwise."""
    offsets = np.indices(kernel.shape) - len(kernel) // 2 - centroid(kernel)[:, None, None]
    covariance = (offsets * offsets[:, None] * kernel).sum((2, 3)) / kernel.sum()
    (uu, uv), (_, vv) = covariance
    short, long = np.sqrt(np.linalg.eigvalsh(covariance).clip(0))
    angle = np.degrees(np.arctan2(-2 * uv, vv - uu) / 2) % 180
    return float(long), float(short), float(angle)


def resized(kernel: Float[Any, "*batch k k"], size: int) -> Float[Any, "*batch size size"]:
    """Cropped or zero-padded about its middle, in NumPy or in JAX."""
    more = (size - kernel.shape[-1]) // 2
    if more < 0:
        return kernel[..., -more:more, -more:more]
    return kernel.__array_namespace__().pad(kernel, [(0, 0)] * (kernel.ndim - 2) + [(more, more)] * 2)


def trimmed(kernel: Kernel, least: int = 1, negligible: float = 1e-8) -> Kernel:
    """Without the outer rows and columns that each hold a negligible share, but no narrower than `least` for that."""
    offsets = np.abs(np.arange(len(kernel)) - len(kernel) // 2)
    weights = np.abs(kernel)
    lines = np.maximum(weights.sum(0), weights.sum(1)) > negligible * weights.sum()
    return resized(kernel, min(len(kernel), max(2 * offsets[lines].max(initial=0) + 1, least)))


def roughly_centred(kernel: Kernel) -> Kernel:
    """Moved by whole pixels until its centroid is nearest to the middle, and trimmed."""
    whole = np.rint(centroid(kernel)).astype(int)
    return trimmed(np.roll(resized(kernel, len(kernel) + 2 * np.abs(whole).max()), -whole, (0, 1)))


def without_islands(kernel: Kernel) -> Kernel:
    """An estimate without its haze, and without separate patches that hold under 3% of its weight."""
    islands, count = ndimage.label(ndimage.binary_dilation(kernel > 0.02 * kernel.max()), np.ones((3, 3)))
    weights = ndimage.sum_labels(kernel, islands, range(count + 1))
    kept = (weights >= min(0.03, weights[1:].max()))[islands] & (islands > 0)
    return kernel * ndimage.binary_dilation(kept)


def centre(kernel: Kernel) -> Kernel:
    """Move the centroid to the middle, widening the support so that nothing is lost."""
    offset = centroid(kernel)
    if np.abs(offset).max() < 0.01:
        return kernel
    size = len(kernel) + 2 * math.ceil(np.abs(offset).max())
    whole = np.rint(offset).astype(int)
    # Whole pixels first, so that the spline need not cover a frame of zeros.
    wide = np.roll(resized(kernel, size), -whole, (0, 1))
    wide = resized(wide, min(size, len(trimmed(wide)) + 16))
    offset = offset - whole
    for _ in range(3):  # Clipping the spline's undershoot moves the centroid a little.
        moved = ndimage.shift(wide, -offset, order=3, mode="grid-constant")
        moved = moved.clip(0) if kernel.min() >= 0 else moved
        offset = offset + centroid(moved)
    return resized(moved / moved.sum(), size)


def fitted(kernel: Kernel, size: int) -> Kernel:
    """A centred kernel on another support, centred and of sum 1 again, whatever that cuts off."""
    kernel = resized(kernel, size)
    for _ in range(20):  # Cropping moves the centroid.
        kernel = normalise(kernel, "the cropped kernel")
        if np.abs(centroid(kernel)).max() < 0.02:
            break
        kernel = resized(centre(kernel), size)
    return kernel / kernel.sum()


def rescaled(kernel: Float[np.ndarray, "*batch k k"], factor: float) -> Float[np.ndarray, "*batch n n"]:
    """The same blur in pixels of which `factor` go to one of the kernel's. Leading axes are kept."""
    if factor == 1:
        return kernel
    if kernel.ndim > 2:
        return np.stack([rescaled(each, factor) for each in kernel])
    radius = math.ceil((len(kernel) // 2 + 0.5) * factor)
    padded = np.pad(kernel, 1)
    start = len(padded) / 2 - (radius + 0.5) / factor
    axis = Axis(start, 1 / factor, 2 * radius + 1)
    out = resample(padded[..., None], Grid(axis, axis))[..., 0]
    out = out.clip(0) if kernel.min() >= 0 else out
    return out / out.sum() if out.sum() > 0 else out


def blurred(images: Float[np.ndarray, "*batch h w c"], kernel: Kernel) -> Float[np.ndarray, "*batch h w c"]:
    """`degrade` at scale 1 in NumPy, which compiles nothing, and with the edge pixels repeated outward."""
    from scipy import signal  # Slow to import, and seldom needed.

    batch = images.ndim - 3
    padded = np.pad(images, [(0, 0)] * batch + [(len(kernel) // 2,) * 2] * 2 + [(0, 0)], "edge")
    flipped = np.expand_dims(kernel[::-1, ::-1], (*range(batch), -1)).astype(images.dtype)
    return signal.fftconvolve(padded, flipped, "valid", (-3, -2))
