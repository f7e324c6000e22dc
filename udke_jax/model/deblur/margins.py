"""Which samples were observed. A picture lies on a periodic canvas beside an empty margin, and may be clipped."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from udke_jax.degradation.blur import degrade
from udke_jax.model.layers.basic import local_mean

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int

    from udke_jax.model.unroll import Image, Kernel, Observation

WHITE = 0.985  # A brighter sample may have been clipped.


def inside(seen: Observation) -> Bool[Array, "batch h w 1"]:
    _, h, w, _ = seen.y.shape
    if seen.extent is None:
        return jnp.ones_like(seen.y[..., :1], bool)
    rows, columns = jnp.arange(h) < seen.extent[:, :1], jnp.arange(w) < seen.extent[:, 1:]
    return (rows[:, :, None] & columns[:, None])[..., None]


def clipped(seen: Observation) -> Bool[Array, "batch h w 3"]:
    return inside(seen) & (seen.y > WHITE)


def weights(seen: Observation, x: Image, kernel: Kernel) -> Image:
    """For Solve_X: 0 for a sample that is missing or clipped, and little for one that a light of unknown power reaches.

    A light's trail is told from white paper by the dark ground right beside it.
    """
    glare = (clipped(seen) * (1 - local_mean(bridged(seen), 2)).clip(0) ** 3).max(-1, keepdims=True)
    excess = degrade((x - 1.1).clip(0).max(-1, keepdims=True), kernel, 1)
    return (inside(seen) & ~clipped(seen)) / (1 + 1.2e4 * local_mean(local_mean(glare, 2), 2) + 5e4 * excess**2)


def bridged(seen: Observation) -> Image:
    """y, with its margin fading from each edge of the picture to the opposite one."""
    if seen.extent is None:
        return seen.y
    y = jax.vmap(_bridge_rows)(seen.y, seen.extent[:, 0])
    return jax.vmap(_bridge_rows)(y.swapaxes(1, 2), seen.extent[:, 1]).swapaxes(1, 2)


def _bridge_rows(y: Float[Array, "h w c"], rows: Int[Array, ""]) -> Float[Array, "h w c"]:
    along = ((jnp.arange(len(y)) - rows + 1) / (len(y) - rows + 1))[:, None, None]
    return jnp.where(along > 0, y[rows - 1] + along**2 * (3 - 2 * along) * (y[0] - y[rows - 1]), y)
