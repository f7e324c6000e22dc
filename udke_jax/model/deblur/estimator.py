"""Algorithm 1 on a grey picture, for its kernel. It improves one that is roughly right, of any size."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from udke_jax.degradation.xla import HIGHEST
from udke_jax.kernels.sample import cubic
from udke_jax.model.config import ModelConfig
from udke_jax.model.conv import Conv
from udke_jax.model.deblur import margins
from udke_jax.model.deblur.evidence import Evidence, gather
from udke_jax.model.layers import detached_in_training, local_mean, small
from udke_jax.model.unroll import Kernel, Observation

RATIO = 2**0.5  # Between the pyramid's levels.
COARSEST = 7  # The widest kernel's width at the first level.
STAGES = 3


_BLOCKS = 3


class Judged(NamedTuple):
    """Kernels, with what Net_K expects of a Wiener filter that uses them, in decibels."""

    kernel: Float[Array, "*batch k k"]
    gain: Float[Array, "*batch"]  # Over the blurred picture.
    shortfall: Float[Array, "*batch"]  # From the true kernel's result.

    @property
    def usable(self) -> Any:
        return (self.gain >= 0.15) & (self.shortfall <= 1.6)


class NetK(nnx.Module):
    """It is convolutional, so it serves kernels of any size."""

    def __init__(self, width: int, rngs: nnx.Rngs) -> None:
        def dense(inputs: int, outputs: int, gain: float) -> nnx.Linear:
            return nnx.Linear(inputs, outputs, kernel_init=small(gain), rngs=rngs)

        self.head = Conv(16, width, rngs, 1.2, bias=True)
        self.recall = dense(width, width, 0.3)
        self.inner = nnx.List([Conv(width, width, rngs, 1.4, bias=True) for _ in range(_BLOCKS)])
        self.outer = nnx.List([Conv(width, width, rngs, 0.4) for _ in range(_BLOCKS)])
        self.context = nnx.List([dense(2 * width + 7, width, 1.0) for _ in range(_BLOCKS + 1)])
        self.film = nnx.List([dense(width, 2 * width, 0.2) for _ in range(_BLOCKS)])
        self.tail = Conv(width, 8, rngs, 0.03)
        self.judge = dense(width, 2, 0.1)

    def __call__(self, previous: Kernel, memory: Features, evidence: Evidence) -> tuple[Judged, Features]:
        """Non-negative kernels of sum 1. Taps are measured against the trail's height, whatever its length."""
        changes, facts = evidence
        height = ((previous**3).sum((1, 2), keepdims=True) / (previous**2).sum((1, 2), keepdims=True))[..., None]
        old, changes = previous[..., None] / height, changes / height
        near = local_mean(local_mean(old, 2, "constant"), 2, "constant")
        solved = jnp.tanh(3 * (old + changes[..., :1]))
        planes = [2 * old, jnp.tanh(8 * old), jnp.tanh(6 * near), jnp.tanh(80 * near), solved, jnp.ones_like(old)]
        v = self.head(jnp.concatenate([*planes, jnp.arcsinh(4 * changes), jnp.tanh(30 * changes)], -1))
        v += self.recall(jnp.tanh(memory))
        facts = jnp.concatenate([facts, jnp.log(height[:, 0, 0]) / 1.5 + 2], -1)

        def summary(v: Features, layer: nnx.Linear) -> Float[Array, "batch c"]:
            """Means on the trail and around it, which do not depend on how much of the support is empty."""
            means = [(w * jax.nn.relu(v)).sum((1, 2)) / w.sum((1, 2)) for w in (old, planes[3])]
            return jax.nn.silu(layer(jnp.concatenate([*means, facts], -1)))

        for inner, outer, context, film in zip(self.inner, self.outer, self.context, self.film, strict=False):
            gain, bias = jnp.split(film(summary(v, context))[:, None, None], 2, -1)
            v += outer(jax.nn.relu(inner(v) * (1 + gain) + bias))
        out = self.tail(v)
        taps = (
            old * (1 + out[..., :1]) + 0.4 * changes[..., :1] + (out[..., 1:6] * jnp.tanh(changes)).sum(-1)[..., None]
        )
        # A soft threshold, which spares the faint skirt of what is there already.
        taps += out[..., 6:7] / 4 - 0.02 - 0.1 * (1 - planes[3])
        kernel = jax.nn.softplus(60 * taps[..., 0]) + 1e-4 * old[..., 0]
        gain, shortfall = 3 * self.judge(summary(v, self.context[-1])).T
        return Judged(kernel / kernel.sum((1, 2), keepdims=True), gain, shortfall), v


class Estimator(nnx.Module):
    def __init__(self, config: ModelConfig, rngs: nnx.Rngs) -> None:
        self.width, self.net_k = config.kernel_width, NetK(config.kernel_width, rngs)

    def __call__(self, observation: Observation, start: Kernel, level: ArrayLike) -> Judged:
        """Every stage's result, along a first axis. Level 0 is the picture's own size, and the others are shrunk."""
        y = margins.bridged(observation).mean(-1)
        counted = margins.inside(observation)[..., 0] & (observation.y.mean(-1) <= margins.WHITE)
        variance, depth = noise_variance(observation), jnp.full(len(y), level, jnp.float32)

        def stage(state: tuple[Kernel, Array], _: None) -> tuple[tuple[Kernel, Array], Judged]:
            kernel = detached_in_training(state[0])  # Each stage learns from its own result, which is far steadier.
            judged, memory = self.net_k(kernel, state[1], jax.vmap(gather)(y, counted, variance, kernel, depth))
            return (judged.kernel, memory), judged

        return lax.scan(stage, (start.astype(y.dtype), jnp.zeros((*start.shape, self.width), y.dtype)), length=STAGES)[
            1
        ]

    def over_pyramid(
        self, observation: Observation, widest: int, support: int
    ) -> Iterator[tuple[int, float, Observation, Judged]]:
        """From coarse to fine: each level, its factor, the shrunk batch and its kernels, at most `support` wide.

        Every shape here is static, so it can be traced. `pyramid.estimate` does the same for one picture of any size.
        """
        from scipy.fft import next_fast_len  # Slow to import.

        side = min(observation.y.shape[1:3])
        kernel = jnp.broadcast_to(spot(5), (len(observation.y), 5, 5))
        before = RATIO ** levels(widest)[0][0]
        for level, limit in levels(widest):
            factor = side / next_fast_len(round(side / RATIO**level)) if level else 1
            shrunk = _shrunk(observation, factor)
            start = jax.vmap(partial(_enlarged, ratio=before / factor, size=min(limit, support)))(kernel)
            found = self(shrunk, start, level)
            yield level, factor, shrunk, found
            kernel = found.kernel[-1]
            before = factor


def _shrunk(observation: Observation, factor: float) -> Observation:
    count, h, w, _ = observation.y.shape
    y = jax.image.resize(observation.y, (count, round(h / factor), round(w / factor), 3), "lanczos3")
    extent = None if observation.extent is None else jnp.rint(observation.extent / factor).astype(jnp.int32)
    return dataclasses.replace(
        observation, y=y, extent=extent, **weakened(observation.noise, observation.compression, factor)
    )


def _enlarged(kernel: Float[Array, "k k"], ratio: float, size: int) -> Float[Array, "size size"]:
    """And centred on its centroid, to the nearest pixel."""
    old, new = (np.arange(n, dtype=np.float32) - n // 2 for n in (len(kernel), size))
    centre = jnp.rint(jnp.stack([kernel.sum(1) @ old, kernel.sum(0) @ old]))
    down, across = cubic(jnp.abs(new[:, None] / ratio + centre[:, None, None] - old))
    kernel = jnp.einsum("iu,uv,jv->ij", down, kernel, across, precision=HIGHEST).clip(0) + 1e-12
    return kernel / kernel.sum()


def widest_blur(config: ModelConfig, shape: tuple[int, ...]) -> int:
    """That is looked for unasked in a picture of this shape."""
    return min(config.kernel_size, min(shape[:2]) // 6 | 1)


def levels(widest: int) -> list[tuple[int, int]]:
    """From coarse to fine: each level, and how wide a kernel may be there."""
    deepest = max(round(math.log(widest / COARSEST, RATIO)), 0)
    return [(level, min(widest, math.ceil(widest / RATIO**level + 1) | 1)) for level in range(deepest, -1, -1)]


def weakened(noise: Any, compression: Any, factor: float) -> dict[str, Any]:
    """What is left of both in a picture that is shrunk by this factor."""
    return {"noise": noise / factor, "compression": compression / factor**3}


def noise_variance(observation: Observation) -> Float[Array, " batch"]:
    """In the mean of the channels."""
    grey = (observation.y == observation.y[..., :1]).all((1, 2, 3))
    return (0.3 + observation.noise**2 / jnp.where(grey, 1, 3) + 30 * observation.compression) / 255**2


def spot(size: int) -> Float[np.ndarray, "k k"]:
    """The kernel to start from, at a level where little blur is left."""
    line = np.exp(-((np.arange(size, dtype=np.float32) - size // 2) ** 2))
    return np.asarray(np.outer(line, line) / line.sum() ** 2)


Features = Float[Array, "batch k k width"]
