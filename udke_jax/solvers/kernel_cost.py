"""Solve_K's cost, `sum(weights * (P k - y)^2) + alpha |k - prior|^2`, with products by FFT in place of the matrix P.

It works on both images less x's mean. The mean says only what the kernel sums to, but it would dominate every sum and
so set their rounding error. With P the patch matrix of the centred x, the residual is `y - P k + mean * (1 - sum(k))`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from udke_jax.degradation import fourier
from udke_jax.degradation.xla import HIGHEST, total
from udke_jax.solvers.cholesky import System
from udke_jax.solvers.gram import Pair, equations
from udke_jax.solvers.iterative import dot

if TYPE_CHECKING:
    from jaxtyping import Complex, Float

    from udke_jax.solvers.iterative import Scalar

    Kernel = Float[Array, "*grid k k"]
    Planes = Float[Array, "*cells c h w"]
    Spectrum = Complex[Array, "c h half"]


class Cost(NamedTuple):
    pair: Pair  # Centred.
    mean: Float[Array, " c"]
    weights: Planes | None
    prior: Kernel
    alpha: Scalar
    rounding: Scalar  # About the rounding error of the Gram matrix `P^T W P`.

    @classmethod
    def of(cls, y: Array, x: Array, prior: Kernel, alpha: Scalar, weights: Array | None = None) -> Cost:
        mean = x[:: 1 + len(x) // 64].mean((0, 1))  # Any constant would give the same solution.
        # A little of the mean's rounding error still reaches the other directions, by way of the right-hand side.
        energy = ((x - mean) ** 2).mean() + 1e-3 * (mean**2).mean()
        count = float(y.size) if weights is None else weights.sum()
        rounding = jnp.finfo(x.dtype).eps * prior.size * count * energy
        alpha = jnp.where(alpha + rounding == 0, 1, alpha)  # Without data, every alpha gives the prior.
        if weights is not None:
            weights = jnp.moveaxis(weights, -1, 0)
        mean = lax.stop_gradient(mean)
        return cls(Pair.of(y - mean, x - mean), mean, weights, prior, alpha, rounding)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pair.y.shape[:2]

    @property
    def counts(self) -> Float[Array, " c"] | float:
        """Each channel's total weight."""
        return float(np.prod(self.shape)) if self.weights is None else self.weights.sum((1, 2))

    @property
    def underdetermined(self) -> Array:
        samples = self.pair.y.size if self.weights is None else jnp.count_nonzero(self.weights)
        return jnp.less(samples, self.prior.size)

    def residual(self, kernel: Kernel, gain: Scalar | int = 1) -> Planes:
        return gain * jnp.moveaxis(self.pair.y, -1, 0) - fourier.planes(self.blur(kernel, gain), self.shape)

    def descent(self, kernel: Kernel, gain: Scalar | int = 1) -> Kernel:
        """Minus half the gradient, which is 0 at the solution. `gain` multiplies y and the prior."""
        if self.weights is None:
            spectrum = gain * self.pair.y_spectrum[0] - self.blur(kernel, gain)
        else:
            spectrum = fourier.spectrum(self.weights * self.residual(kernel, gain))
        return self.correlate(spectrum) + self.alpha * (gain * self.prior - kernel)

    def product(self, change: Kernel) -> Kernel:
        """With half the Hessian."""
        spectrum = self.blur(change)
        if self.weights is not None:
            spectrum = fourier.spectrum(self.weights * fourier.planes(spectrum, self.shape))
        return self.correlate(spectrum) + self.alpha * change

    def blur(self, kernel: Kernel, less: Scalar | int = 0) -> Spectrum:
        """The whole x under the kernel, less so many times its mean."""
        spectrum = total(fourier.transfer(kernel, self.pair.scale, self.shape)[:, None] * self.pair.x_spectra)
        return spectrum.at[:, 0, 0].add((kernel.sum() - less) * self.mean * float(np.prod(self.shape)))

    def correlate(self, spectrum: Spectrum) -> Kernel:
        """The transpose of `blur`, on the LR image that has this spectrum."""
        return self._correlate_centred(spectrum) + dot(self.mean, spectrum[:, 0, 0].real)

    def linearised(self, method: str, boundary: str) -> tuple[System, Kernel, Scalar]:
        """The Gram matrix, and `descent` at the prior in two terms: one for each tap, and one for all.

        The weights must be the boundary's mask.
        """
        pair = self.pair
        gram, rhs = equations(pair, len(self.prior), method, boundary)
        # The mean's inner products: with each column of P, with itself, and with y.
        if self.weights is None:
            by_phase = (pair.x_spectra[:, :, 0, 0].real * self.mean).sum(1).reshape(pair.scale, -1)
            _, phase = fourier.taps(len(self.prior), pair.scale)
            cross = by_phase[np.ix_(phase, phase)]
            sums = pair.y_spectrum[0, :, 0, 0].real
        else:
            cross = self._correlate_centred(self.mean[:, None, None] * fourier.spectrum(self.weights[:1]))
            sums = (self.weights * jnp.moveaxis(pair.y, -1, 0)).sum((1, 2))
        energy = dot(self.counts, self.mean**2)
        with_y = dot(self.mean, sums)

        lack = 1 - self.prior.sum()
        taps = (rhs - jnp.matmul(gram, self.prior.ravel(), precision=HIGHEST)).reshape(cross.shape) + cross * lack
        return System(gram, cross.ravel(), energy), taps, with_y + energy * lack - dot(cross, self.prior)

    def tapered(self) -> Cost:
        """With x fading to its mean at the edges, which hides the jump where it wraps."""
        x = self.pair.x
        taper = _taper(len(x), x.dtype)[:, None, None] * _taper(x.shape[1], x.dtype)[:, None]
        return self._replace(pair=Pair.of(self.pair.y, x * taper))

    def rough_gram(self) -> Float[Array, "n n"]:
        """The Gram matrix if every sample had the mean weight."""
        gram, _ = equations(self.pair, len(self.prior), "fft", "wrap")
        return jnp.mean(self.counts) * (gram / float(np.prod(self.shape)) + (self.mean**2).sum())

    def dct_diagonal(self) -> Kernel:
        """The Gram matrix's diagonal in the DCT's basis, roughly.

        That is the energy of x under each DCT wave as a filter. The Gram matrix is nearly Toeplitz, so this basis
        nearly diagonalises it, with far less leakage than Fourier's.
        """
        planes = fourier.split(self.pair.x, 1)[0]
        _, height, width = planes.shape
        spectra = fourier.spectrum(planes)
        power = total((spectra.real**2 + spectra.imag**2) * jnp.reshape(self.counts, (-1, 1, 1))) / planes[0].size
        size = len(self.prior)
        down, across = (np.abs(_dct(size) @ fourier.waves(np.arange(size), n, n)) ** 2 for n in (height, width))
        across = across[:, : power.shape[1]] * fourier.parseval((height, width))
        return _between(down, power, across).at[0, 0].add(size**2 * dot(self.counts, self.mean**2))

    def _correlate_centred(self, spectrum: Spectrum) -> Kernel:
        cross = total((self.pair.x_spectra * spectrum.conj()).swapaxes(0, 1))
        return fourier.at_taps(cross, len(self.prior), self.pair.scale, self.shape)


def divide_in_dct(diagonal: Kernel, kernel: Kernel) -> Kernel:
    basis = _dct(kernel.shape[-1])
    return _between(basis.T, _between(basis, kernel, basis) / diagonal, basis.T)


def _taper(length: int, dtype: np.dtype) -> Float[Array, " length"]:
    position = np.arange(length) + 0.5
    rise = np.minimum(position, length - position) / (length / 8)
    return jnp.asarray(np.sin(np.pi / 2 * rise.clip(0, 1)) ** 2, dtype)


def _dct(size: int) -> Float[np.ndarray, "waves k"]:
    waves = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    return waves / np.linalg.norm(waves, axis=1, keepdims=True)


def _between(
    left: Float[np.ndarray, "a m"], middle: Float[Array, "*grid m n"], right: Float[np.ndarray, "b n"]
) -> Kernel:
    return jnp.einsum(
        "am,...mn,bn->...ab", left.astype(middle.dtype), middle, right.astype(middle.dtype), precision=HIGHEST
    )
