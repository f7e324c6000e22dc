"""The degradation in the Fourier domain: a strided blur is a sum of plain blurs of the image's polyphase components."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from udke_jax.degradation.xla import HIGHEST, force_row_major

if TYPE_CHECKING:
    from jaxtyping import Complex, Float


def split(x: Float[Array, "height width c"], scale: int) -> Float[Array, "phases c h w"]:
    """Phase `scale * p + q` is `x[p::scale, q::scale]`."""
    height, width, channels = x.shape
    h = height // scale
    w = width // scale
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


def fast_length(length: int) -> int:
    """The least length from this one up with no prime factor above 5."""
    return next(n for n in itertools.count(int(length)) if 30**20 % n == 0)


def spectrum(planes: Float[Array, "*batch h w"]) -> Complex[Array, "*batch h half"]:
    return force_row_major(jnp.fft.rfft2(force_row_major(planes)))


def planes(spectra: Complex[Array, "*batch h half"], shape: tuple[int, ...]) -> Float[Array, "*batch h w"]:
    return force_row_major(jnp.fft.irfft2(force_row_major(spectra), shape))


def _tap_waves(
    size: int, scale: int, shape: tuple[int, ...], dtype: np.dtype
) -> tuple[Complex[Array, "phases h offsets"], Complex[Array, "scale offsets k"], Complex[Array, "scale k half"]]:
    """The waves down of each LR offset, the kernel's row at each phase and offset, and each column's waves across."""
    offsets, phases = taps(size, scale)
    dtype = jnp.result_type(dtype, jnp.complex64)
    member = phases == np.arange(scale)[:, None]
    distinct = np.unique(offsets)
    down = jnp.asarray(waves(distinct, shape[0], shape[0]).T, dtype)
    rows = jnp.asarray(member[:, None] & (offsets == distinct[:, None]), dtype)
    across = jnp.asarray(member[..., None] * waves(offsets, shape[1], shape[1] // 2 + 1), dtype)
    # A copy for each phase makes the large product a batched one, whose result needs no transposing.
    return jnp.broadcast_to(down, (scale**2, *down.shape)), rows, across


def transfer(kernel: Float[Array, "k k"], scale: int, shape: tuple[int, ...]) -> Complex[Array, "phases h half"]:
    """What the spectrum of each phase is multiplied by on its way into the LR image of this shape."""
    down, rows, across = _tap_waves(len(kernel), scale, shape, kernel.dtype)
    lines = jnp.einsum("pau,uv,qvg->pqag", rows, kernel.astype(rows.dtype), across, precision=HIGHEST)
    return jnp.matmul(down, lines.reshape(scale**2, *lines.shape[2:]), precision=HIGHEST)


def at_taps(
    cross: Complex[Array, "phases h half"], size: int, scale: int, shape: tuple[int, ...]
) -> Float[Array, "k k"]:
    """From each phase's cross-spectrum with an LR image, their correlation at each tap of a kernel."""
    down, rows, across = _tap_waves(size, scale, shape, cross.dtype)
    lines = jnp.matmul(down.swapaxes(1, 2), cross, precision=HIGHEST) * parseval(shape).astype(cross.real.dtype)
    return jnp.einsum(
        "pau,pqag,qvg->uv", rows, lines.reshape(scale, scale, *lines.shape[1:]), across, precision=HIGHEST
    ).real


def parseval(shape: tuple[int, ...]) -> Float[np.ndarray, " half"]:
    """Each column's weight in an inner product. A real FFT leaves out the mirrored ones, so the others count twice."""
    column = np.arange(shape[1] // 2 + 1)
    unpaired = (column == 0) | (2 * column == shape[1])
    return np.where(unpaired, 1, 2) / (shape[0] * shape[1])
