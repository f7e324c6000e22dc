"""Turning users' kernels into ones that a model can take: odd, square, centred and of sum 1."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

if TYPE_CHECKING:
    from collections.abc import Iterable
    from pathlib import Path

    from jaxtyping import Float
    from numpy.typing import ArrayLike

    Kernel = Float[np.ndarray, "k k"]


def normalise(kernel: ArrayLike, name: str = "kernel") -> Kernel:
    """Divide by the sum, and pad with zeros to an odd square that keeps index `n // 2` as its middle."""
    array = np.asarray(kernel, np.float64)
    if array.ndim != 2 or not array.size:
        raise ValueError(f"{name} has shape {array.shape}, but must be one matrix")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity")
    if array.sum() <= 0.05 * np.abs(array).sum():
        raise ValueError(f"{name} sums to {array.sum():.3g}, but a blur's weights must have a positive sum")
    radius = max(array.shape) // 2
    return np.pad(array / array.sum(), [(radius - n // 2, radius - (n - 1) // 2) for n in array.shape])


def centroid(kernel: Kernel) -> Float[np.ndarray, " 2"]:
    """Row and column of the centre of mass, from the middle."""
    return (kernel * (np.indices(kernel.shape) - len(kernel) // 2)).sum((1, 2)) / kernel.sum()


def ellipse(kernel: Kernel) -> tuple[float, float, float]:
    """The standard deviations along the long and the short axis, and the long one's angle, anticlockwise."""
    offsets = np.indices(kernel.shape) - len(kernel) // 2 - centroid(kernel)[:, None, None]
    (uu, uv), (_, vv) = covariance = (offsets * offsets[:, None] * kernel).sum((2, 3)) / kernel.sum()
    short, long = np.sqrt(np.linalg.eigvalsh(covariance).clip(0))
    return float(long), float(short), float(np.degrees(np.arctan2(-2 * uv, vv - uu) / 2) % 180)


def resize_support(kernel: Kernel, size: int) -> Kernel:
    """Crop or zero-pad about the middle."""
    spare = (len(kernel) - size) // 2
    return kernel[spare : spare + size, spare : spare + size] if spare >= 0 else np.pad(kernel, -spare)


def centre(kernel: Kernel) -> Kernel:
    """Move the centroid to the middle, widening the support so that nothing is lost."""
    offset = centroid(kernel)
    if np.abs(offset).max() < 0.01:
        return kernel
    wide = np.pad(kernel, int(np.ceil(np.abs(offset).max())))
    moved = wide
    for _ in range(3):  # Clipping the spline's undershoot moves the centroid a little.
        moved = ndimage.shift(wide, -offset, order=3, mode="grid-constant")
        moved = moved.clip(0) if kernel.min() >= 0 else moved
        offset = offset + centroid(moved)
    return moved / moved.sum()


def load_pool(paths: Iterable[Path], size: int | None = None, flip: bool = False) -> dict[str, Kernel]:
    """Centred kernels by name, fitted to `size` if it is given. `flip` turns convolution kernels into ours."""
    from udke_jax.io.kernels import read_kernels

    pool: dict[str, Kernel] = {}
    losses = {}
    for path in paths:
        for name, stored in read_kernels(path).items():
            name = f"{path}/{name}" if name in pool else name
            whole = centre(normalise(stored[::-1, ::-1] if flip else stored, f"the kernel {name}"))
            fitted = resize_support(whole, size or len(whole))
            losses[name] = 1 - np.abs(fitted).sum() / np.abs(whole).sum()
            for _ in range(20):  # Cropping moves the centroid.
                fitted = normalise(fitted, f"the cropped kernel {name}")
                if np.abs(centroid(fitted)).max() < 0.02:
                    break
                fitted = resize_support(centre(fitted), len(fitted))
            pool[name] = fitted / fitted.sum()
    if cut := [name for name, lost in losses.items() if lost > 0.01]:
        worst = max(cut, key=losses.__getitem__)
        warnings.warn(
            f"fitting to {size}x{size} cuts off mass from {len(cut)} of {len(pool)} kernels, "
            f"most from {worst} ({losses[worst]:.0%})",
            stacklevel=2,
        )
    return pool
