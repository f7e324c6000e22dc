"""Plug-and-play restoration: any operator's data term, with any denoiser as the prior."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from udke_jax.degradation import checks
from udke_jax.degradation.xla import standard_promotion

if TYPE_CHECKING:
    from jaxtyping import Float

    Image = Float[Array, "*batch height width c"]

SIGMAS = np.geomspace(40, 16, 12) / 255
_LEAST_NOISE = 0.25  # Grey levels. Without any, the data term would have to be met exactly.


class Operator(Protocol):
    """What `restore` uses of an operator such as `Blur`.

    One whose samples see beyond the borders of x also has `with_margin`, as `Blur` does.
    """

    def __call__(self, x: ArrayLike) -> Array: ...
    def adjoint(self, y: ArrayLike) -> Array: ...
    def solve_x(self, y: ArrayLike, x: ArrayLike, alpha: ArrayLike) -> Array: ...


@standard_promotion()
def restore(
    y: ArrayLike,
    blur: Operator,
    denoiser: Callable[[Array, Array], Array],
    noise: ArrayLike,
    *,
    sigmas: ArrayLike | Sequence[float] | None = None,
) -> Image:
    """The x that explains `y = blur(x) + noise`, with a denoiser as its prior, by plug-and-play ADMM.

    For each sigma, `z = blur.solve_x(y, x - u, (noise / 255 / sigma)^2)`, `x = denoiser(z + u, sigma)` and
    `u += z - x`. The borders are true ones: the scene goes on beyond them, and is solved for there too. It works under
    jit, vmap and grad. Call it under jit to compile it only once.

    Args:
        y: The observation `(..., h, w, C)`, as floats in [0, 1].
        blur: The operator. Its weights say which samples count.
        denoiser: Any JAX function `(image, sigma) -> image`. The image has the result's shape, and `sigma` is the
            standard deviation of the noise to remove, in the image's own units.
        noise: The standard deviation of y's noise at a weight of 1, in 8-bit grey levels. It counts as at
            least 0.25.
        sigmas: The denoiser's sigma at each step. By default 12 fall from 40/255 to 16/255.

    >>> from udke_jax import Blur
    >>> restore(jnp.ones((8, 8, 1)), Blur(jnp.ones((3, 3)) / 9), lambda image, sigma: image.clip(0, 1), 2.0).shape
    (16, 16, 1)
    """
    noise = checks.as_non_negative("noise", noise)
    sigmas = checks.as_non_negative("sigmas", jnp.asarray(SIGMAS if sigmas is None else sigmas))
    if noise.ndim or sigmas.ndim != 1:
        raise ValueError(
            f"noise has shape {noise.shape} and sigmas {sigmas.shape}, but they are one number and a list; "
            "for a noise level for each image, use jax.vmap"
        )
    variance = (jnp.maximum(noise, _LEAST_NOISE) / 255) ** 2
    margins = [(0, 0), (0, 0)]
    if hasattr(blur, "with_margin"):
        y, blur, margins = blur.with_margin(y)
    start = _first_guess(y, blur)
    widths = [(0, 0)] * (start.ndim - 3) + margins + [(0, 0)]
    inside = tuple(slice(before, n - after) for (before, after), n in zip(widths, start.shape, strict=True))

    def step(state: tuple[Image, Image], sigma: Float[Array, ""]) -> tuple[tuple[Image, Image], None]:
        x, multiplier = state
        whole = blur.solve_x(y, x - multiplier, variance / sigma**2) + multiplier
        noisy = whole[inside]
        denoised = denoiser(noisy, sigma).astype(noisy.dtype)
        if denoised.shape != noisy.shape:
            raise ValueError(f"the denoiser turned an image of shape {noisy.shape} into one of {denoised.shape}")
        # The margin's prior is to continue the picture's edge.
        x = (whole.at[inside].set(denoised) + jnp.pad(denoised, widths, "edge")) / 2
        return (x, jnp.pad(noisy - denoised, widths)), None

    (x, _), _ = lax.scan(step, (start, jnp.zeros_like(start)), sigmas.astype(start.dtype))
    if not isinstance(x, jax.core.Tracer) and jnp.isfinite(start).all() and not jnp.isfinite(x).all():
        raise FloatingPointError("the denoiser gave NaN, or a solve did not converge; raise noise, or use float64")
    return x[inside]


def _first_guess(y: ArrayLike, blur: Operator) -> Image:
    """The local mean of the samples that count, or far from any their overall mean."""
    zeros = jnp.zeros_like(blur.adjoint(y))
    scale = zeros.shape[-2] // np.shape(y)[-2]
    window = (1,) * (zeros.ndim - 3) + (2 * scale - 1, 2 * scale - 1, 1)

    def spread(samples: Array) -> Image:
        # At a large alpha, Solve_X from 0 is a multiple of the weighted adjoint.
        adjoint = 1e4 * blur.solve_x(samples, zeros, 1e4)
        return lax.reduce_window(adjoint, 0.0, lax.add, window, (1,) * zeros.ndim, "SAME")

    sums, counts = jax.vmap(spread)(jnp.stack(jnp.broadcast_arrays(y, blur(zeros + 1))))
    typical = counts.mean((-3, -2), keepdims=True) + 1e-12
    mean = sums.mean((-3, -2), keepdims=True) / typical
    sums /= typical
    counts /= typical
    return (sums * counts + 1e-3 * mean) / (counts**2 + 1e-3)
