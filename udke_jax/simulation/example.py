"""A training example, and what the simulated cameras share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from udke_jax.kernels.sample import Draws

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float
    from ml_collections import ConfigDict


class Example(NamedTuple):
    x: Float[Array, "*batch height width 3"]
    y: Float[Array, "*batch h w 3"]
    kernel: Float[Array, "*batch k k"]  # What a model should estimate: the blur without its negative lobes.
    blur: Float[Array, "*batch wide wide"]
    noise: Float[Array, "*batch"]  # As the model is told it.
    compression: Float[Array, "*batch"]  # The multiplier of JPEG's tables, as the model is told it.
    key: Any = None  # Each example's own, for a loss that draws from it.


def margin(camera: ConfigDict, size: int, scale: int) -> int:
    """LR pixels to trim from each side of a crop so that none of the wrapped blur is left."""
    return 0 if camera.wrap else -(-(size // 2) // scale)


def is_grey(x: Float[Array, "height width 3"]) -> Bool[Array, ""]:
    """A grey picture gets grey noise."""
    return (x == x[..., :1]).all()


def texture(y: Float[Array, "h w 3"]) -> Float[Array, ""]:
    """About what `estimate_noise` reads on a picture without noise: the size of its finest colour detail."""
    finest = jnp.diff(jnp.diff(y[..., ::2] - y[..., 1:2], 2, 0), 2, 1)
    return 26 * jnp.abs(finest).sum() / max(finest.size, 1)


def from_pool(
    draw: Draws, kernel: Float[Array, "k k"], pool: Float[Array, "kernels k k"], camera: ConfigDict
) -> Float[Array, "k k"]:
    """For `pool_share` of the draws one of the pool's kernels, if it has any, and otherwise this one."""
    if not len(pool):
        return kernel
    chosen = pool[jnp.minimum(draw.uniform(0, len(pool)).astype(jnp.int32), len(pool) - 1)]
    return jnp.where(draw.uniform() < camera.pool_share, chosen, kernel)


def draw_noise(draw: Draws, camera: ConfigDict) -> Float[Array, ""]:
    levels = jnp.asarray(camera.noise_levels, jnp.float32)
    noise = levels[draw.uniform(0, len(levels)).astype(jnp.int32)]
    return jnp.where(draw.uniform() < camera.any_noise_share, camera.max_noise * draw.uniform() ** 2, noise)


def gaussian_blur(image: Float[Array, "h w c"], sigma: Float[Array, ""], radius: int) -> Float[Array, "h w c"]:
    """A Gaussian blur that repeats the edge pixels."""
    weights = jax.nn.softmax(-0.5 * (np.arange(-radius, radius + 1, dtype=np.float32) / jnp.maximum(sigma, 0.01)) ** 2)
    (h, w, _), taps = image.shape, range(2 * radius + 1)
    padded = jnp.pad(image, ((radius, radius), (radius, radius), (0, 0)), "edge")
    rows = sum((weights[i] * padded[i : i + h] for i in taps[1:]), weights[0] * padded[:h])
    return sum((weights[j] * rows[:, j : j + w] for j in taps[1:]), weights[0] * rows[:, :w])
