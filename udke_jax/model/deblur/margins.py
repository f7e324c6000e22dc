"""Which samples were observed. A picture lies on a periodic canvas beside an empty margin, and may be clipped."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from udke_jax.model.layers import local_mean
from udke_jax.model.unroll import Image, Kernel, Observation
from udke_jax.operators.blur import Blur

WHITE = 0.985  # A brighter sample may have been clipped.


def inside(observation: Observation) -> Bool[Array, "batch h w 1"]:
    _, h, w, _ = observation.y.shape
    if observation.extent is None:
        return jnp.ones_like(observation.y[..., :1], bool)
    rows = jnp.arange(h) < observation.extent[:, :1]
    columns = jnp.arange(w) < observation.extent[:, 1:]
    return (rows[:, :, None] & columns[:, None])[..., None]


def clipped(observation: Observation) -> Bool[Array, "batch h w 3"]:
    return inside(observation) & (observation.y > WHITE)


def weights(observation: Observation, x: Image, kernel: Kernel) -> Float[Array, "batch h w 1"]:
    """For Solve_X: 0 for a sample that is missing, and little for one that a light of unknown power reaches.

    A saturated sample counts as a highlight only if its neighbours are dark, so white paper does not.
    """
    glare = (clipped(observation) * (1 - local_mean(bridged(observation), 2)).clip(0) ** 3).max(-1, keepdims=True)
    excess = Blur(kernel, 1)((x - 1.1).clip(0).max(-1, keepdims=True))
    near_glare = local_mean(local_mean(glare, 2), 2)
    return inside(observation) / (1 + 1.2e4 * near_glare + 5e4 * excess**2)


def bridged(observation: Observation) -> Image:
    """y, with its margin fading from each edge of the picture to the opposite one."""
    if observation.extent is None:
        return observation.y
    y = jax.vmap(_bridge_rows)(observation.y, observation.extent[:, 0])
    return jax.vmap(_bridge_rows)(y.swapaxes(1, 2), observation.extent[:, 1]).swapaxes(1, 2)


def _bridge_rows(y: Float[Array, "h w c"], rows: Int[Array, ""]) -> Float[Array, "h w c"]:
    along = ((jnp.arange(len(y)) - rows + 1) / (len(y) - rows + 1))[:, None, None]
    smoothstep = along**2 * (3 - 2 * along)
    last = y[rows - 1]
    return jnp.where(along > 0, last + smoothstep * (y[0] - last), y)


def spread(kernel: Kernel) -> Float[Array, "batch 2"]:
    """The logarithms of its mean squared radius and of its area, scaled to about -1 to 1."""
    radius2 = ((np.indices(kernel.shape[1:], np.float32) - kernel.shape[1] // 2) ** 2).sum(0)
    reach = (jnp.abs(kernel) * radius2).sum((1, 2))
    area = 1 / (kernel**2).sum((1, 2))
    return jnp.stack([jnp.log1p(reach) / 1.5 - 1.5, jnp.log(area) / 1.5 - 2], -1)
