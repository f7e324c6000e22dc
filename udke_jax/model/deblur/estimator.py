"""Algorithm 1 on a grey picture, for its kernel. It improves one that is roughly right, of any size."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import lax

from udke_jax.model.deblur import margins
from udke_jax.model.deblur.evidence import gather
from udke_jax.model.deblur.kernel_net import Judged, NetK

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float

    from udke_jax.model.config import ModelConfig
    from udke_jax.model.unroll import Kernel, Observation

RATIO = 2**0.5  # Between the pyramid's levels.
COARSEST = 7  # The widest kernel's width at the first level.
STAGES = 3


class Estimator(nnx.Module):
    def __init__(self, config: ModelConfig, rngs: nnx.Rngs) -> None:
        self.width, self.net_k = config.kernel_width, NetK(config.kernel_width, rngs)

    def __call__(self, seen: Observation, start: Kernel, level: ArrayLike) -> Judged:
        """Every stage's result, along a first axis. Level 0 is the picture's own size, and the others are shrunk."""
        y = margins.bridged(seen).mean(-1)
        counted = margins.inside(seen)[..., 0] & (seen.y.mean(-1) <= margins.WHITE)
        variance, depth = noise_variance(seen), jnp.full(len(y), level, jnp.float32)

        def stage(state: tuple[Kernel, Array], _: None) -> tuple[tuple[Kernel, Array], Judged]:
            kernel = lax.stop_gradient(state[0])  # Each stage learns from its own result, which is far steadier.
            judged, memory = self.net_k(kernel, state[1], jax.vmap(gather)(y, counted, variance, kernel, depth))
            return (judged.kernel, memory), judged

        return lax.scan(stage, (start, jnp.zeros((*start.shape, self.width))), length=STAGES)[1]


def levels(widest: int) -> list[tuple[int, int]]:
    """From coarse to fine: each level, and how wide a kernel may be there."""
    deepest = max(round(math.log(widest / COARSEST, RATIO)), 0)
    return [(level, min(widest, math.ceil(widest / RATIO**level + 1) | 1)) for level in range(deepest, -1, -1)]


def weakened(noise: Any, compression: Any, factor: float) -> dict[str, Any]:
    """What is left of both in a picture that is shrunk by this factor."""
    return {"noise": noise / factor, "compression": compression / factor**3}


def noise_variance(seen: Observation) -> Float[Array, " batch"]:
    """In the mean of the channels."""
    grey = (seen.y == seen.y[..., :1]).all((1, 2, 3))
    return (0.3 + seen.noise**2 / jnp.where(grey, 1, 3) + 30 * seen.compression) / 255**2


def spot(size: int) -> Float[np.ndarray, "k k"]:
    """The kernel to start from, at a level where little blur is left."""
    line = np.exp(-((np.arange(size, dtype=np.float32) - size // 2) ** 2))
    return np.asarray(np.outer(line, line) / line.sum() ** 2)
