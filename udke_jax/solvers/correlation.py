"""All circular cross-correlations of a few planes at small lags, summed over channels.

The planes come in groups, which saves copying them into one array. Each method returns
`table[p, q, reach + i, reach + j] = sum_{c, m} planes[p, c, m] * planes[q, c, m + (i, j)]`.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial, reduce
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from udke_jax.degradation import fourier
from udke_jax.degradation.xla import HIGHEST, NHWC

if TYPE_CHECKING:
    from jaxtyping import Complex, Float

    Planes = Float[Array, "p c h w"]
    Table = Float[Array, "p p lags lags"]

# Products of spectra to hold at once. A CPU's stay in its cache, and an accelerator pays for each turn of a loop.
_CPU_BLOCK = 2**20
_BLOCK = 2**27


def by_conv(groups: Sequence[Planes], reach: int) -> Table:
    """The paper's way: one convolution, with the planes as both its batch and its filters."""
    planes = jnp.concatenate(groups)
    padded = jnp.pad(planes, ((0, 0), (0, 0), (reach, reach), (reach, reach)), "wrap")
    table = lax.conv_general_dilated(
        padded.transpose(0, 2, 3, 1),
        planes.transpose(2, 3, 1, 0),
        (1, 1),
        "VALID",
        None,
        None,
        NHWC,
        precision=HIGHEST,
    )
    return table.transpose(3, 0, 1, 2)


def by_fft(groups: Sequence[Planes], reach: int) -> Table:
    return from_spectra([fourier.spectrum(planes) for planes in groups], groups[0].shape[-1], reach)


def from_spectra(groups: Sequence[Complex[Array, "p c h half"]], w: int, reach: int) -> Table:
    """Products of spectra, then a small DFT matrix for just the lags that are wanted.

    The cross-spectrum of a pair has a real part that is symmetric in the pair and an imaginary part that is
    antisymmetric. Their sum therefore holds both, at half the arithmetic.
    """
    count = sum(map(len, groups))
    channels, h, columns = groups[0].shape[1:]
    dtype = groups[0].real.dtype
    lags = np.arange(-reach, reach + 1)
    across = fourier.waves(lags[reach:], w, columns) * fourier.parseval((h, w))
    basis = jnp.asarray(np.concatenate([across.real, across.imag]).T, dtype)

    @jax.checkpoint
    def row(spectra: Sequence[Complex[Array, "p c half"]]) -> Float[Array, "p p waves"]:
        re = jnp.concatenate([s.real for s in spectra])
        im = jnp.concatenate([s.imag for s in spectra])
        left = jnp.concatenate([re - im, re + im], 1)
        right = jnp.concatenate([re, im], 1)
        if channels > 8:
            products = jnp.einsum("pcg,qcg->pqg", left, right, precision=HIGHEST)
        else:  # Written out, this fuses into one pass.
            products = reduce(jnp.add, (left[:, None, c] * right[:, c] for c in range(2 * channels)))
        return jnp.matmul(products, basis, precision=HIGHEST)

    def in_blocks(spectra: Sequence[Complex[Array, "h p c half"]], block: int) -> Float[Array, "h p p waves"]:
        most = max(block // (count**2 * columns), 1)
        if most >= h:
            return jax.vmap(row)(spectra)
        # A remainder costs a copy of the spectra, so a divisor of the height is better unless it is small.
        divisors = [n for n in range(most // 4 + 1, most + 1) if h % n == 0]
        rows = max(divisors, default=most)
        return lax.map(row, spectra, batch_size=rows)

    spectra = [jnp.moveaxis(group, 2, 0) for group in groups]
    mixed = lax.platform_dependent(
        spectra, cpu=partial(in_blocks, block=_CPU_BLOCK), default=partial(in_blocks, block=_BLOCK)
    )

    real = (mixed + mixed.swapaxes(1, 2)) / 2
    imaginary = (mixed - mixed.swapaxes(1, 2)) / 2
    (real_cos, real_sin), (imaginary_cos, imaginary_sin) = (jnp.split(part, 2, -1) for part in (real, imaginary))
    down = fourier.waves(lags, h, h)
    half = jnp.einsum(
        "if,fpqj->pqij",
        jnp.asarray(np.concatenate([down.real, -down.imag], 1), dtype),
        jnp.concatenate([real_cos - imaginary_sin, real_sin + imaginary_cos]),
        precision=HIGHEST,
    )
    # A negative lag of (p, q) is the opposite lag of (q, p).
    return jnp.concatenate([half.swapaxes(0, 1)[:, :, ::-1, :0:-1], half], -1)
