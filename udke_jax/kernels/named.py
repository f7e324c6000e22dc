"""Kernels by name: the filters of common resizers, a Gaussian and a disk."""

import math

import numpy as np

from udke_jax.choices import KERNELS
from udke_jax.kernels.centre_grid import centred_size, positions
from udke_jax.kernels.ops import Kernel, trimmed
from udke_jax.resampling import cubic, lanczos, windowed_sinc

# Each is a function of the distance in LR pixels.
RESIZERS = {
    "bicubic": cubic,
    "lanczos": lanczos,
    "bilinear": lambda t: (1 - np.abs(t)).clip(0),
    "box": lambda t: np.abs(t) < 0.5,
}
_WIDEST = 127  # Pixels from the middle.


def of_resizer(name: str, scale: int) -> Kernel:
    """The blur of shrinking by `scale`, in HR pixels around an LR pixel's centre.

    At an even scale the resizer's taps lie between those of a kernel, so they are interpolated.
    """
    taps = positions(centred_size(1, scale))
    interpolation = windowed_sinc(positions(6 * scale + 3)[:, None] - taps)
    line = interpolation @ RESIZERS[name](taps / scale)
    return trimmed(np.outer(line, line) / line.sum() ** 2)


def parse(name: str) -> Kernel | str:
    """The kernel of `gaussian:SIGMA` or `disk:RADIUS`, or a resizer's name, whose kernel depends on the scale."""
    kind, colon, text = (part.strip() for part in name.lower().partition(":"))
    if kind in RESIZERS and not colon:
        return kind
    if kind not in ("gaussian", "disk"):
        raise ValueError(f"no kernel is named {name!r}; choose one of {', '.join(KERNELS)}")
    try:
        width = float(text)
    except ValueError:
        width = math.nan
    reach = 4 if kind == "gaussian" else 1
    if not 0 < width <= _WIDEST // reach:
        raise ValueError(
            f"the kernel {name!r} needs a width above 0 and up to {_WIDEST // reach} output pixels, as in {kind}:1.5"
        )
    size = 2 * math.ceil(reach * width) + 1
    if kind == "gaussian":
        radii = np.hypot(positions(size)[:, None], positions(size))
        weights = np.exp(-(radii**2) / (2 * width**2))
    else:  # The share of each pixel that the disk covers.
        fine = positions(9 * size) / 9
        weights = (np.hypot(fine[:, None], fine) <= width).reshape(size, 9, size, 9).mean((1, 3))
    return weights / weights.sum()
