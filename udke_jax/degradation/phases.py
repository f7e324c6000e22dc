"""Space-to-depth: a strided blur is a sum of plain blurs over the scale^2 phases of the image."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import lax

if TYPE_CHECKING:
    from jaxtyping import Array, Complex, Float, Inexact

HIGHEST = lax.Precision.HIGHEST
NHWC = ("NHWC", "HWIO", "NHWC")  # The only layout that XLA convolves quickly on a CPU inside a loop.


def split(x: Float[Array, "height width c"], scale: int) -> Float[Array, "phases c h w"]:
    """Phase `scale * p + q` is `x[p::scale, q::scale]`."""
    height, width, channels = x.shape
    h, w = height // scale, width // scale
    return x.reshape(h, scale, w, scale, channels).transpose(1, 3, 4, 0, 2).reshape(-1, channels, h, w)


def merge(phases: Float[Array, "phases c h w"], scale: int) -> Float[Array, "height width c"]:
    _, channels, h, w = phases.shape
    x = phases.reshape(scale, scale, channels, h, w).transpose(3, 0, 4, 1, 2)
    return x.reshape(h * scale, w * scale, channels)


def taps(size: int, scale: int) -> tuple[np.ndarray, np.ndarray]:
    """For each kernel index along one axis: the LR offset and the phase of the pixel that it weighs."""
    return np.divmod(np.arange(size) - size // 2, scale)


def waves(offsets: np.ndarray, length: int, count: int) -> Complex[np.ndarray, "offsets count"]:
    """The first `count` frequencies of a shift by each offset, on a circle of `length` pixels."""
    return np.exp(2j * np.pi * (np.outer(offsets, np.arange(count)) % length) / length)


def fence(a: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """Pin a row-major layout: jaxlib's CPU FFT fails at run time when XLA gives it another."""
    return lax.optimization_barrier(a.ravel()).reshape(a.shape)


def spectrum(planes: Float[Array, "*batch h w"]) -> Complex[Array, "*batch h half"]:
    return fence(jnp.fft.rfft2(fence(planes)))


def planes(spectra: Complex[Array, "*batch h half"], shape: tuple[int, ...]) -> Float[Array, "*batch h w"]:
    return fence(jnp.fft.irfft2(fence(spectra), shape))


def total(terms: Inexact[Array, "n *shape"]) -> Inexact[Array, "*shape"]:
    """The sum over the first axis. Written out, XLA fuses it on a CPU; a reduction takes several times as long."""
    return sum(terms[1:], terms[0]) if len(terms) <= 16 else terms.sum(0)


def transfer(kernel: Float[Array, "k k"], scale: int, shape: tuple[int, ...]) -> Complex[Array, "phases h half"]:
    """What the spectrum of each phase is multiplied by on its way into the LR image of this shape."""
    offsets, phases = taps(len(kernel), scale)
    member = (phases == np.arange(scale)[:, None])[..., None]
    dtype = jnp.result_type(kernel.dtype, jnp.complex64)
    rows = jnp.asarray(member * waves(offsets, shape[0], shape[0]), dtype)
    columns = jnp.asarray(member * waves(offsets, shape[1], shape[1] // 2 + 1), dtype)
    full = jnp.einsum("puf,uv,qvg->pqfg", rows, kernel.astype(dtype), columns, precision=HIGHEST)
    return full.reshape(-1, *full.shape[2:])
