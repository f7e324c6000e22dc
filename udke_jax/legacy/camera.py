"""The first model of a camera's processing, which `camera.finish_share` turns on in the "plain" simulation."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from udke_jax.degradation.blur import degrade
from udke_jax.degradation.xla import HIGHEST
from udke_jax.simulation.example import gaussian_blur

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float

    from udke_jax.kernels.sample import Draws


def exposure(
    draw: Draws, x: Float[Array, "h w 3"], kernel: Float[Array, "k k"], scale: int, real: Bool[Array, ""]
) -> tuple[Float[Array, "h w 3"], Float[Array, "rows columns 3"]]:
    """The truth and its blurred samples. A `real` camera's truth is sometimes dark, and as soft as its blur is wide."""
    radius2 = ((np.indices(kernel.shape, np.float32) - len(kernel) // 2) ** 2).sum(0)
    width = jnp.sqrt((jnp.maximum(kernel, 0) * radius2).sum() / 2)
    sigma, light = 2 / scale * width * draw.uniform(0.45, 1.1), jnp.minimum(draw.uniform(0.2, 2.5), 1)
    x = gaussian_blur(x * jnp.where(real, light, 1), jnp.where(real, sigma, 0), 4)
    linear = real & (draw.uniform() < 0.7)  # A lens blurs light, not grey levels.
    y = degrade(jnp.where(linear, x * x, x), kernel, scale)
    return x, jnp.where(linear, jnp.sqrt(jnp.maximum(y, 0)), y)


def camera_processing(
    draw: Draws,
    white: Float[Array, "h w 3"],
    y: Float[Array, "h w 3"],
    kernel: Float[Array, "k k"],
    scale: int,
    real: Bool[Array, ""],
) -> tuple[Float[Array, "h w 3"], Float[Array, "k k"]]:
    """If `real`, y with smoothed grain made from `white` and then an unsharp mask, and the kernel of the result."""
    grain = gaussian_blur(white[..., :1] + 0.6 * draw.uniform() * white[..., ::-1], draw.uniform(0.4, 1.0), 2)
    grainy = y + 3.5 / 255 * draw.uniform(0.3, 1) ** 2 * grain / grain.std()
    amount, sigma = draw.uniform(0, 0.9), draw.uniform(0.6, 1.4)
    distance = np.subtract.outer(*[np.arange(len(kernel), dtype=np.float32)] * 2)
    smooth = jnp.exp(-0.5 * (distance / (scale * sigma)) ** 2) / (np.sqrt(2 * np.pi, dtype=np.float32) * scale * sigma)
    wide = jnp.einsum("iu,uv,jv->ij", smooth, kernel, smooth, precision=HIGHEST)
    sharpened = grainy + amount * (grainy - gaussian_blur(grainy, sigma, 3))
    return jnp.where(real, sharpened, y), jnp.where(real, kernel + amount * (kernel - wide), kernel)
