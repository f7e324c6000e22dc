"""Solve_K by iteration, for weights, constraints and wide kernels. It never builds the Gram matrix's k^4 entries."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from udke_jax.degradation import fourier
from udke_jax.degradation.xla import HIGHEST, total
from udke_jax.solvers import active_set
from udke_jax.solvers.active_set import Face
from udke_jax.solvers.conjugate_gradient import conjugate_gradient, dot, varying_alike

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Complex, Float

    from udke_jax.solvers.conjugate_gradient import Operator

    Kernel = Float[Array, "k k"]
    Spectrum = Complex[Array, "c h half"]


@partial(jax.jit, static_argnames=("weighted", "tapered", "constraint"))
def solve(
    y: Float[Array, "*batch h w c"],
    x: Float[Array, "*batch height width c"],
    prior: Float[Array, "*batch k k"],
    alpha: Float[Array, "*batch"],
    weights: Float[Array, "*batch h w c"],
    *,
    weighted: bool,
    tapered: bool,
    constraint: str | None,
) -> Float[Array, "*batch k k"]:
    """The weights must be 1 unless `weighted`. `tapered` says that they hide the jump where x wraps."""

    @partial(jnp.vectorize, signature="(h,w,c),(H,W,c),(k,k),(),(h,w,c)->(k,k)")
    def one(*arrays: Array) -> Kernel:
        y, x, prior, alpha, weights = varying_alike(*arrays)
        cost = Cost.of(y, x, prior, alpha, weights, weighted, tapered)
        least, kernel = _minimise(lax.stop_gradient(cost), constraint)
        cost = cost._replace(alpha=jnp.where(cost.alpha >= least, cost.alpha, least))
        # The cost is quadratic, so a Newton step from the solution is 0, and has all of the solution's derivatives.
        descent = cost.descent(kernel)
        return kernel + cost.newton_step(descent - lax.stop_gradient(descent), Face.of(kernel > 0, constraint))

    return one(y, x, prior, alpha, weights)


def _minimise(cost: Cost, constraint: str | None) -> tuple[Float[Array, ""], Kernel]:
    """Alpha and the minimiser. An alpha that is lost in the Gram matrix's rounding error is raised if it fails."""
    rounding = jnp.finfo(cost.alpha.dtype).eps * cost.diagonal.sum()

    def attempt(last: tuple[Array, Kernel, Array]) -> tuple[Array, Kernel, Array]:
        *_, alpha = last
        kernel = active_set.minimise(cost._replace(alpha=alpha), cost.prior, constraint)
        return alpha, kernel, jnp.maximum(8 * alpha, rounding)

    def failed(last: tuple[Array, Kernel, Array]) -> Bool[Array, ""]:
        return jnp.isnan(last[1]).any() & (last[0] < 64 * rounding)

    return lax.while_loop(failed, attempt, (-jnp.ones_like(cost.alpha), cost.prior * jnp.nan, cost.alpha))[:2]


class Cost(NamedTuple):
    """`sum(weights * (degrade(x, k) - y)^2) + alpha |k - prior|^2`. As in `Fit`, x's mean is kept apart."""

    y: Float[Array, "c h w"]
    x_spectra: Complex[Array, "phases c h half"]
    mean: Float[Array, " c"]
    weights: Float[Array, "c h w"] | None
    prior: Kernel
    alpha: Float[Array, ""]
    diagonal: Kernel  # Of the Gram matrix in the DCT's basis, roughly.

    @classmethod
    def of(cls, y: Array, x: Array, prior: Kernel, alpha: Array, weights: Array, weighted: bool, tapered: bool) -> Cost:
        mean, scale = lax.stop_gradient(x[:: 1 + len(x) // 64]).mean((0, 1)), len(x) // len(y)
        x, sums = x - mean, lax.stop_gradient(weights).sum((0, 1))
        diagonal = _dct_diagonal(lax.stop_gradient(x), sums, len(prior), tapered)
        floor = jnp.finfo(x.dtype).eps * (diagonal.mean() + 1e-3 * dot(sums, mean**2))
        diagonal = diagonal.at[0, 0].add(prior.size * dot(sums, mean**2))
        alpha = jnp.where((alpha >= floor) & (alpha > 0), alpha, jnp.where(floor > 0, floor, 1))
        y, weights = jnp.moveaxis(y - mean, -1, 0), jnp.moveaxis(weights, -1, 0)
        spectra = fourier.spectrum(fourier.split(x, scale))
        return cls(y, spectra, mean, weights if weighted else None, prior, alpha, diagonal)

    def descent(self, kernel: Kernel) -> Kernel:
        """Minus half the gradient."""
        residual = self.y - fourier.planes(self._blur(kernel, kernel.sum() - 1), self.y.shape[1:])
        residual = residual if self.weights is None else self.weights * residual
        return self._correlate(fourier.spectrum(residual)) + self.alpha * (self.prior - kernel)

    def product(self, change: Kernel) -> Kernel:
        """With half the Hessian."""
        blurred = self._blur(change, change.sum())
        if self.weights is not None:
            blurred = fourier.spectrum(self.weights * fourier.planes(blurred, self.y.shape[1:]))
        return self._correlate(blurred) + self.alpha * change

    def newton_step(self, descent: Kernel, face: Face, rough: bool = False) -> Kernel:
        project, eigenvalues = face.project, lax.stop_gradient(self.diagonal + self.alpha)

        # Each is jitted to keep its constants inside: under shard_map, custom_linear_solve would make them vary.
        @jax.jit
        def product(change: Kernel) -> Kernel:
            return project(self.product(project(change)))

        @jax.jit
        def precondition(residual: Kernel) -> Kernel:
            basis = jnp.asarray(_dct(len(residual)), residual.dtype)
            return project(_between(basis.T, _between(basis, project(residual), basis) / eigenvalues, basis.T))

        def solve(product: Operator, rhs: Kernel) -> Kernel:
            return conjugate_gradient(product, precondition, project(rhs), rough)

        return lax.custom_linear_solve(product, project(descent), solve, symmetric=True)

    @property
    def scale(self) -> int:
        return round(len(self.x_spectra) ** 0.5)

    def _blur(self, kernel: Kernel, of_mean: Float[Array, ""]) -> Spectrum:
        """The centred x under the kernel, plus so much of its mean."""
        spectrum = total(fourier.transfer(kernel, self.scale, self.y.shape[1:])[:, None] * self.x_spectra)
        return spectrum.at[:, 0, 0].add(of_mean * self.mean * self.y[0].size)

    def _correlate(self, spectrum: Spectrum) -> Kernel:
        """The patch matrix's transpose, times the LR image that has this spectrum."""
        cross = total((self.x_spectra * spectrum.conj()).swapaxes(0, 1))
        taps = fourier.at_taps(cross, len(self.prior), self.scale, self.y.shape[1:])
        return taps + dot(self.mean, spectrum[:, 0, 0].real)


def _dct_diagonal(x: Float[Array, "height width c"], sums: Float[Array, " c"], size: int, tapered: bool) -> Kernel:
    """The energy of x under each DCT wave as a filter, where each channel's LR pixels have the total weight `sums`.

    The Gram matrix is nearly Toeplitz, so that basis nearly diagonalises it, with far less leakage than Fourier's.
    """
    height, width, _ = x.shape
    if tapered:
        ends = (np.minimum(np.arange(n) + 0.5, n - 0.5 - np.arange(n)) / (n / 8) for n in (height, width))
        rows, columns = (jnp.asarray(np.sin(np.pi / 2 * end.clip(0, 1)) ** 2, x.dtype) for end in ends)
        x = x * rows[:, None, None] * columns[:, None]
    spectra = fourier.spectrum(fourier.split(x, 1)[0])
    power = total((spectra.real**2 + spectra.imag**2) * (sums / (height * width))[:, None, None])
    down, across = (np.abs(_dct(size) @ fourier.waves(np.arange(size), n, n)) ** 2 for n in (height, width))
    across = across[:, : power.shape[1]] * fourier.parseval((height, width))
    return _between(jnp.asarray(down, x.dtype), power, jnp.asarray(across, x.dtype))


def _dct(size: int) -> Float[np.ndarray, "waves k"]:
    waves = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    return np.asarray(waves / np.linalg.norm(waves, axis=1, keepdims=True))


def _between(left: Float[Array, "a m"], middle: Float[Array, "m n"], right: Float[Array, "b n"]) -> Float[Array, "a b"]:
    return jnp.einsum("am,mn,bn->ab", left, middle, right, precision=HIGHEST)
