"""What the compact model measures in the LR picture. Nothing here is learned.

Where the batch is crops of one picture (`seen.pooled`), every measurement is summed over all of them.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from udke_jax.model.compact import margins
from udke_jax.solvers import correlation

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from udke_jax.model.unroll import Image, Observation

    Plane = Float[Array, "batch h w 1"]

REACH = 4  # The largest lag of the edge statistics, in LR pixels.
STATISTICS = 12 * (2 * REACH + 1) ** 2
CONDITIONS = 4
GREY = np.array([0.3, 0.45, 0.25], np.float32)


def noise_features(seen: Observation) -> Float[Array, "batch 2"]:
    return jnp.stack([jnp.log1p(seen.noise) - 1, 2 * jnp.sqrt(seen.compression)], -1)


def conditions(seen: Observation) -> Float[Array, "batch 4"]:
    """The noise and compression, the picture's contrast, and the noise against that contrast."""
    level = contrast(seen)[:, 0, 0, 0]
    relative = jnp.stack([jnp.log(level / 0.04), 5 * seen.noise / 255 / level], -1)
    return jnp.concatenate([noise_features(seen), jnp.clip(relative, -4, 8)], -1)


def edge_statistics(seen: Observation) -> Float[Array, "batch statistics"]:
    """Correlations between y's gradients and copies of them weighted toward all, strong and faint edges.

    The plain ones give the power spectrum. The weighted ones add the phase, and the profile of edges.
    """
    slopes = gradients(grey(seen.y) / contrast(seen)) * window(seen, 3)
    strength = energy(slopes)
    strength /= _mean(strength, seen) + 1e-6
    copies = [slopes, slopes * strength / (1 + strength / 30), slopes / jnp.sqrt(strength + 0.2)]
    planes = jnp.moveaxis(jnp.concatenate(copies, -1), -1, 1)[:, :, None]
    table = _pool(jax.vmap(lambda p: correlation.by_fft([p], REACH))(planes)[:, :, :2], seen)
    table = table.reshape(-1, 3, 2, 2, *table.shape[-2:])
    table /= (table[:, :, 0, 0, REACH, REACH] + table[:, :, 1, 1, REACH, REACH] + 1e-6)[..., None, None, None, None]
    # Differences between weightings and between neighbouring lags are small but say most about the kernel.
    table = jnp.concatenate([table[:, :1], 3 * (table[:, 1:] - table[:, :1])], 1)
    padded = jnp.pad(table, [(0, 0)] * 4 + [(1, 1)] * 2, "edge")
    around = padded[..., 2:, 1:-1] + padded[..., :-2, 1:-1] + padded[..., 1:-1, 2:] + padded[..., 1:-1, :-2]
    return 20 * (table - 0.22 * around).reshape(len(table), -1)


def grey(image: Image) -> Plane:
    return GREY[0] * image[..., :1] + GREY[1] * image[..., 1:2] + GREY[2] * image[..., 2:]


def gradients(plane: Plane) -> Float[Array, "batch h w 2"]:
    down = jnp.pad(jnp.diff(plane, axis=1), ((0, 0), (0, 1), (0, 0), (0, 0)))
    return jnp.concatenate([down, jnp.pad(jnp.diff(plane, axis=2), ((0, 0), (0, 0), (0, 1), (0, 0)))], -1)


def energy(slopes: Float[Array, "batch h w 2"]) -> Plane:
    return slopes[..., :1] ** 2 + slopes[..., 1:] ** 2


def contrast(seen: Observation) -> Float[Array, "batch 1 1 1"]:
    return jnp.sqrt(_mean(energy(gradients(grey(seen.y))), seen) / 2 + 1e-6)


def _pool(values: Float[Array, "batch *rest"], seen: Observation) -> Float[Array, "batch *rest"]:
    return jnp.broadcast_to(values.mean(0), values.shape) if seen.pooled else values


def _mean(plane: Plane, seen: Observation) -> Float[Array, "batch 1 1 1"]:
    return _pool(plane.reshape(len(plane), -1).mean(1), seen)[:, None, None, None]


def window(seen: Observation, width: int) -> Float[np.ndarray, "h w 1"]:
    """Zero on the outermost pixels, so that nothing wraps into a circular correlation."""
    rows, columns = (
        margins.fade(n - 2 * width, width, width - 1) if n > 2 * width else np.zeros(n, np.float32)
        for n in seen.y.shape[1:3]
    )
    return rows[:, None, None] * columns[:, None]
