"""Solve_X for several frames of one scene.

At each LR frequency, a matrix of n by scale^2 entries takes the spectra of x's phases to those of the frames.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array, lax

from udke_jax.degradation import fourier
from udke_jax.degradation.xla import total
from udke_jax.solvers.image import Gram, power_rounding, survives_rounding, weighted_dual
from udke_jax.solvers.iterative import Operator, nan_unless, tolerance, varying_alike

if TYPE_CHECKING:
    from jaxtyping import Complex, Float

    from udke_jax.solvers.iterative import Scalar

    Matrices = Complex[Array, "m n c h half"]  # c may be 1.
    Vectors = Complex[Array, "n c h half"]


@partial(jax.jit, static_argnums=(0, 1))
@partial(jnp.vectorize, excluded={0, 1}, signature="(n,h,w,c),(H,W,c),(n,k,k),(),(n,h,w,c)->(H,W,c)")
def solve_x(
    weighted: bool,
    floor_alpha: bool,
    y: Float[Array, "n h w c"],
    x: Float[Array, "height width c"],
    kernel: Float[Array, "n k k"],
    alpha: Scalar,
    weights: Float[Array, "n h w c"],
) -> Float[Array, "height width c"]:
    """A closed form, unless it is `weighted`."""
    y, x, kernel, alpha, weights = varying_alike(y, x, kernel, alpha, weights)
    shape = y.shape[1:3]
    scale = len(x) // shape[0]
    forward = jax.vmap(lambda each: fourier.transfer(each, scale, shape)[:, None])(kernel)
    adjoint = forward.conj().swapaxes(0, 1)
    residual = fourier.spectrum(jnp.moveaxis(y, -1, 1)) - _apply(forward, fourier.spectrum(fourier.split(x, scale)))
    few = len(kernel) <= scale**2
    small = _product(forward, adjoint) if few else _product(adjoint, forward)
    rounding = power_rounding(kernel)

    def moved(step: Vectors) -> Float[Array, "height width c"]:
        return x + fourier.merge(fourier.planes(step, shape), scale)

    if not weighted:
        # One number is rounded as a square is. Elimination among several is rounded as their largest is.
        coarse = (len(small) > 1) * 16 * jnp.finfo(x.dtype).eps * jnp.trace(small).real
        ridge = jnp.maximum(alpha, coarse) if floor_alpha else alpha
        inverse, least = _inverse(small, ridge, rounding)
        solved = moved(
            _apply(adjoint, _apply(inverse, residual)) if few else _apply(inverse, _apply(adjoint, residual))
        )
        clear = least >= (rounding / (32 * tolerance(x)) + coarse) / (32 * tolerance(x))
        removed = (alpha == 0) & (jnp.trace(small).real <= rounding)
        return nan_unless(floor_alpha | (clear | removed).all(), solved)

    def in_frequency(function: Operator) -> Operator:
        return lambda planes: fourier.planes(function(fourier.spectrum(planes)), shape)

    def inverse_of(gain: Array, ridge: Array) -> Operator:
        inverse = _inverse(gain * lax.stop_gradient(small), ridge + rounding, 0)[0]
        if few:
            return in_frequency(partial(_apply, inverse))
        # Woodbury's identity keeps the matrix small.
        return in_frequency(lambda v: (v - gain * _apply(forward, _apply(inverse, _apply(adjoint, v)))) / ridge)

    product = in_frequency(lambda v: _apply(forward, _apply(adjoint, v)))
    gram = Gram(product, inverse_of, (kernel**2).sum() / len(kernel), jnp.trace(small).real.max(), 0, rounding)
    weights = jnp.moveaxis(weights, -1, 1)
    dual = weighted_dual(gram, fourier.planes(residual, shape), alpha, weights, floor_alpha)
    solved = moved(_apply(adjoint, fourier.spectrum(dual)))
    return nan_unless(floor_alpha | survives_rounding(gram.diagonal, dual.reshape(-1, *shape), solved), solved)


def _apply(matrices: Matrices, vectors: Vectors) -> Complex[Array, "m c h half"]:
    return total((matrices * vectors).swapaxes(0, 1))


def _product(left: Matrices, right: Matrices) -> Matrices:
    return total(left.swapaxes(0, 1)[:, :, None] * right[:, None])


def _inverse(matrices: Matrices, ridge: Array, rounding: Scalar | int) -> tuple[Matrices, Float[Array, "c h half"]]:
    """Of positive semidefinite matrices plus a ridge, by Gauss and Jordan's elimination, and the least pivots.

    LAPACK would take them one by one. A pivot that is rounding error gives 0.
    """
    eye = jnp.eye(len(matrices), dtype=matrices.real.dtype)[..., None, None, None]
    matrices += ridge * eye
    pivots = []
    for index, unit in enumerate(eye):
        pivots.append(matrices[index, index].real)
        kept = pivots[-1] > rounding
        row = jnp.where(unit, 1, matrices[index]) * kept / jnp.where(kept, pivots[-1], 1)
        matrices = jnp.where(unit[:, None], row, (1 - unit) * matrices - matrices[:, index, None] * row)
    return matrices, jnp.stack(pivots).min(0)
