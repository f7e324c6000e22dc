"""The degradation and its adjoint."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike

from udke_jax.degradation import checks, direct, fourier
from udke_jax.degradation.xla import standard_promotion

if TYPE_CHECKING:
    from jaxtyping import Float

    Way = Callable[..., Array]


@standard_promotion()
def degrade(x: ArrayLike, kernel: ArrayLike, scale: int = 2) -> Float[Array, "*batch h w c"]:
    """Blur and decimate: `y[m] = sum_u kernel[u] * x[scale*m + u - k//2]`, indices wrapping.

    This is a correlation, so the kernel is not flipped. LR pixel m lies on HR pixel `scale * m`.

    Args:
        x: Float images `(..., H, W, C)`, with H and W multiples of `scale`.
        kernel: `(..., k, k)` with k odd. Its leading axes broadcast against those of `x`.
        scale: A positive integer, static under jit.

    >>> degrade(jnp.ones((6, 8, 3)), jnp.ones((3, 3)) / 9).shape
    (3, 4, 3)
    """
    scale = checks.as_scale(scale)
    x = checks.as_sharp_image(x, scale)
    kernel = checks.as_kernel(kernel)
    checks.check_channels_last("x", x.shape)
    checks.check_batches(x=x.shape[:-3], kernel=kernel.shape[:-2])
    dtype = checks.working_dtype(x, kernel)
    return unchecked_degrade(x.astype(dtype), kernel.astype(dtype), scale)


@standard_promotion()
def degrade_adjoint(y: ArrayLike, kernel: ArrayLike, scale: int = 2) -> Float[Array, "*batch height width c"]:
    """The transpose of `degrade` in x: `<degrade(x, k), y> = <x, degrade_adjoint(y, k)>`.

    It spreads each LR pixel over its HR window with the kernel's weights. Arguments are as for `degrade`.

    >>> degrade_adjoint(jnp.ones((3, 4, 3)), jnp.ones((3, 3)) / 9).shape
    (6, 8, 3)
    """
    scale = checks.as_scale(scale)
    y = checks.as_image("y", y)
    kernel = checks.as_kernel(kernel)
    checks.check_channels_last("y", y.shape)
    checks.check_batches(y=y.shape[:-3], kernel=kernel.shape[:-2])
    dtype = checks.working_dtype(y, kernel)
    return unchecked_adjoint(y.astype(dtype), kernel.astype(dtype), scale)


@partial(jax.jit, static_argnums=2)
@partial(jnp.vectorize, excluded={2}, signature="(H,W,c),(k,k)->(h,w,c)")
def unchecked_degrade(
    x: Float[Array, "height width c"], kernel: Float[Array, "k k"], scale: int
) -> Float[Array, "h w c"]:
    return _quicker(_blur_by_fft, direct.blur, x, kernel, scale, x.shape[0] * x.shape[1])


@partial(jax.jit, static_argnums=2)
@partial(jnp.vectorize, excluded={2}, signature="(h,w,c),(k,k)->(H,W,c)")
def unchecked_adjoint(
    y: Float[Array, "h w c"], kernel: Float[Array, "k k"], scale: int
) -> Float[Array, "height width c"]:
    return _quicker(_spread_by_fft, direct.spread, y, kernel, scale, y.shape[0] * y.shape[1] * scale**2)


def _quicker(by_fft: Way, directly: Way, image: Array, kernel: Float[Array, "k k"], scale: int, pixels: int) -> Array:
    """Derivatives always take the FFT: the convolutions that JAX would derive are many times slower on a CPU."""
    if not direct.pays(pixels, image.shape[-1], len(kernel), scale, image.dtype):
        return by_fft(image, kernel, scale)
    usual = partial(by_fft, scale=scale)
    on_cpu = sequential_vmap(partial(directly, scale=scale))
    either = jax.custom_jvp(lambda *args: lax.platform_dependent(*args, cpu=on_cpu, default=usual))
    either.defjvp(lambda args, tangents: jax.jvp(usual, args, tangents))
    return either(image, kernel)


@standard_promotion()
def _blur_by_fft(x: Float[Array, "height width c"], kernel: Float[Array, "k k"], scale: int) -> Float[Array, "h w c"]:
    parts = fourier.split(x, scale)
    shape = parts.shape[2:]
    blurred = (fourier.transfer(kernel, scale, shape)[:, None] * fourier.spectrum(parts)).sum(0)
    return jnp.moveaxis(fourier.planes(blurred, shape), 0, -1)


@standard_promotion()
def _spread_by_fft(y: Float[Array, "h w c"], kernel: Float[Array, "k k"], scale: int) -> Float[Array, "height width c"]:
    shape = y.shape[:2]
    spread = fourier.transfer(kernel, scale, shape).conj()[:, None] * fourier.spectrum(jnp.moveaxis(y, -1, 0))
    return fourier.merge(fourier.planes(spread, shape), scale)
