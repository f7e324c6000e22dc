"""What a camera does to its pictures beyond blur and white noise. A model that never saw it amplifies it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from udke_jax.degradation.phases import HIGHEST

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float

    from udke_jax.simulation.kernels import Draws


def soften(image: Float[Array, "h w c"], sigma: Float[Array, ""], radius: int) -> Float[Array, "h w c"]:
    """A Gaussian blur that repeats the edge pixels."""
    weights = jax.nn.softmax(-0.5 * (np.arange(-radius, radius + 1, dtype=np.float32) / jnp.maximum(sigma, 0.01)) ** 2)
    (h, w, _), taps = image.shape, range(2 * radius + 1)
    padded = jnp.pad(image, ((radius, radius), (radius, radius), (0, 0)), "edge")
    rows = sum((weights[i] * padded[i : i + h] for i in taps[1:]), weights[0] * padded[:h])
    return sum((weights[j] * rows[:, j : j + w] for j in taps[1:]), weights[0] * rows[:, :w])


def scene(
    draw: Draws, x: Float[Array, "h w 3"], kernel: Float[Array, "k k"], scale: int, real: Bool[Array, ""]
) -> Float[Array, "h w 3"]:
    """If `real`, x as the same camera would see it from closer: sometimes dark, and the softer the wider its blur."""
    radius2 = ((np.indices(kernel.shape, np.float32) - len(kernel) // 2) ** 2).sum(0)
    width = jnp.sqrt((jnp.maximum(kernel, 0) * radius2).sum() / 2)
    sigma, light = 2 / scale * width * draw.uniform(0.45, 1.1), jnp.minimum(draw.uniform(0.2, 2.5), 1)
    return soften(x * jnp.where(real, light, 1), jnp.where(real, sigma, 0), 4)


def camera_processing(
    draw: Draws, white: Float[Array, "h w 3"], y: Float[Array, "h w 3"], kernel: Float[Array, "k k"], scale: int
) -> tuple[Float[Array, "h w 3"], Float[Array, "k k"]]:
    """y with smoothed, mostly grey grain made from `white` and then an unsharp mask, and the kernel of the result."""
    grain = soften(white[..., :1] + 0.6 * draw.uniform() * white[..., ::-1], draw.uniform(0.4, 1.0), 2)
    y += 3.5 / 255 * draw.uniform(0.3, 1) ** 2 * grain / grain.std()
    amount, sigma = draw.uniform(0, 0.9), draw.uniform(0.6, 1.4)
    distance = np.subtract.outer(*[np.arange(len(kernel), dtype=np.float32)] * 2)
    smooth = jnp.exp(-0.5 * (distance / (scale * sigma)) ** 2) / (np.sqrt(2 * np.pi, dtype=np.float32) * scale * sigma)
    wide = jnp.einsum("iu,uv,jv->ij", smooth, kernel, smooth, precision=HIGHEST)
    return y + amount * (y - soften(y, sigma, 3)), kernel + amount * (kernel - wide)
