"""Between the corner grid, where LR pixel i lies on HR pixel `scale * i`, and the centre grid of ordinary resizers."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from udke_jax.degradation.xla import HIGHEST
from udke_jax.resampling import windowed_sinc


def positions(size: int) -> Float[np.ndarray, " size"]:
    """Of a kernel's taps, from its middle."""
    return np.arange(size) - (size - 1) / 2


def resample_taps(kernel: Float[Array, "*batch k k"], old: np.ndarray, new: np.ndarray) -> Float[Array, "*batch n n"]:
    """From taps at the positions `old`, along each axis, to taps at `new`."""
    matrix = windowed_sinc(new[:, None] - old).astype(np.float32)
    return jnp.einsum("iu,...uv,jv->...ij", matrix, kernel, matrix, precision=HIGHEST)


def centred_size(size: int, scale: int) -> int:
    """An odd number of whole LR pixels, and at least 7, which leaves room for a narrow kernel's sinc."""
    return scale * (2 * max(-(-(size - 1 - scale) // (2 * scale)), 3) + 1)


def centred_taps(kernel: Float[Array, "*batch k k"], scale: int) -> Float[Array, "*batch n n"]:
    """The same blur as weights around an LR pixel's centre, which at an even scale lies between HR pixels."""
    size = kernel.shape[-1]
    taps = resample_taps(kernel, positions(size), positions(centred_size(size, scale)))
    return taps + (kernel.sum((-2, -1)) - taps.sum((-2, -1)))[..., None, None] / taps.shape[-1] ** 2


def as_corner_kernel(taps: Float[Array, "*batch n n"], scale: int) -> Float[Array, "*batch k k"]:
    """The off-centre kernel with which `degrade` applies these centred taps."""
    return jnp.pad(taps, [(0, 0)] * (taps.ndim - 2) + [(scale - 1, 0)] * 2)
