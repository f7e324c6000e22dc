"""Between the corner grid, where LR pixel i lies on HR pixel `scale * i`, and the centre grid of ordinary resizers."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from udke_jax.degradation.phases import HIGHEST

if TYPE_CHECKING:
    from jaxtyping import Array, Float

LOBES = 6


def windowed_sinc(t: np.ndarray) -> np.ndarray:
    return np.sinc(t) * np.sinc(t / LOBES) * (np.abs(t) < LOBES)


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


def resized(kernel: Float[Array, "*batch k k"], size: int) -> Float[Array, "*batch size size"]:
    """Padded or cropped about its middle."""
    more = (size - kernel.shape[-1]) // 2
    if more < 0:
        return kernel[..., -more:more, -more:more]
    return jnp.pad(kernel, [(0, 0)] * (kernel.ndim - 2) + [(more, more)] * 2)


def moving_weights(amount: float) -> Float[np.ndarray, " taps"]:
    """Correlating with these moves the content forward by `amount` pixels."""
    reach = LOBES + int(abs(amount))
    weights = windowed_sinc(np.arange(-reach, reach + 1) + amount)
    return weights / weights.sum()


def move(images: Float[Array, "*batch h w c"], amount: float) -> Float[Array, "*batch h w c"]:
    """Move the content down and right by `amount` pixels, repeating the edges."""
    weights = moving_weights(amount)
    reach = len(weights) // 2
    for axis in (images.ndim - 3, images.ndim - 2) if amount else ():
        padded = jnp.pad(images, [(reach, reach) if i == axis else (0, 0) for i in range(images.ndim)], "edge")
        before = (slice(None),) * axis
        terms = [
            float(weight) * padded[(*before, slice(tap, tap + images.shape[axis]))]
            for tap, weight in enumerate(weights)
            if abs(weight) > 1e-9
        ]
        images = sum(terms[1:], terms[0])
    return images
