"""Solve_X with a prior whose variance differs from pixel to pixel. A fixed number of steps gives it a fixed cost."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from udke_jax.degradation import fourier
from udke_jax.model.layers import detached_in_training, training

Planes = Float[Array, "c h w"]

STEPS = 7


def step(residual: Planes, kernel: Float[Array, "k k"], weights: Planes, variance: Planes) -> Planes:
    """Toward the s that minimises `sum(weights * (A s - residual)^2) + sum(s^2 / variance)`.

    That is `V A^T (A V A^T + 1 / weights)^-1 residual`. Conjugate gradients solve for each channel, preconditioned by
    the exact solve at its typical ratio of signal to noise.
    """
    shape = residual.shape[1:]
    transfer = fourier.transfer(kernel, 1, shape)[0]
    power = transfer.real**2 + transfer.imag**2

    def filtered(planes: Planes, gain: Array) -> Planes:
        return fourier.planes(fourier.spectrum(planes) * gain, shape)

    def dot(a: Planes, b: Planes | float) -> Float[Array, "c 1 1"]:
        return (a * b).sum((1, 2), keepdims=True)

    # The system is scaled to a diagonal of about 1, of which the signal has this share.
    weights += 1e-12
    energy = (kernel**2).sum()
    signal = energy * jnp.maximum(filtered(variance, transfer), variance.min())
    share = detached_in_training(1 - 1 / (weights * signal + 1))
    scaling = detached_in_training(jnp.sqrt(weights / (weights * signal + 1)))
    typical = (dot(share, share) + 1e-6) / (dot(share, 1) + 2e-6)
    inverse = 1 / (typical * power / energy + 1 - typical + 1e-5)
    coupled = jnp.sqrt(jnp.minimum(share / typical, 1) + 1e-12)

    def spread(dual: Planes) -> Planes:
        return variance * filtered(scaling * dual, transfer.conj())

    def product(dual: Planes) -> Planes:
        return scaling * (filtered(spread(dual), transfer) + scaling * dual / weights)

    def improve(state: tuple, _: None) -> tuple[tuple, None]:
        dual, rest, direction, last = state
        preconditioned = coupled * filtered(coupled * rest, inverse) + (1 - coupled**2) * rest
        size = dot(rest, preconditioned) + 1e-9
        direction = preconditioned + size / last * direction
        image = product(direction)
        length = size / (dot(direction, image) + 1e-9)
        return (dual + length * direction, rest - length * image, direction, size), None

    def solve(_: object, rhs: Planes) -> Planes:
        unit = lax.stop_gradient(jnp.abs(rhs).max()) + 1e-20
        start = jnp.zeros_like(rhs), rhs / unit, jnp.zeros_like(rhs), jnp.ones_like(typical)
        return unit * lax.scan(improve, start, length=STEPS)[0][0]

    if training.value:  # The derivative of the exact solve is far steadier than that of the steps.
        return spread(lax.custom_linear_solve(product, scaling * residual, solve, symmetric=True))
    return spread(solve(product, scaling * residual))
