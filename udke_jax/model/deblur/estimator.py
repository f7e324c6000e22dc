"""Algorithm 1 on a grey picture, for its kernel and tone curve. It improves a rough estimate of any size."""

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

from udke_jax.degradation import tone
from udke_jax.degradation.xla import HIGHEST
from udke_jax.model.compact.kernel_net import MLP
from udke_jax.model.config import ModelConfig
from udke_jax.model.conv import Conv
from udke_jax.model.deblur import margins
from udke_jax.model.deblur.edge_net import EdgeNet
from udke_jax.model.deblur.evidence import Evidence, gather
from udke_jax.model.layers import detached_in_training, local_mean, small
from udke_jax.model.unroll import Kernel, Observation, Weight
from udke_jax.resampling import cubic

RATIO = 2**0.5  # Between the pyramid's levels.
COARSEST = 7  # The widest kernel's width at the first level.
STAGES = 3
GAMMAS = (1.0, 3.0)  # The least and the most.
_BLOCKS = 3

Features = Float[Array, "batch k k width"]
Summary = Float[Array, "batch width"]


class Judged(NamedTuple):
    """Kernels and gammas, with what Net_K expects of a Wiener filter that uses them, in decibels."""

    kernel: Float[Array, "*batch k k"]
    gamma: Float[Array, "*batch"]
    gain: Float[Array, "*batch"]  # Over the blurred picture.
    shortfall: Float[Array, "*batch"]  # From the true kernel's result.
    slopes: Any = None  # Those of `Evidence`, for training.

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

    def __call__(self, previous: Kernel, memory: Features, evidence: Evidence) -> tuple[Kernel, Features, Summary]:
        """Non-negative kernels of sum 1. Taps are measured against the trail's height, whatever its length."""
        changes, facts, *_ = evidence
        height = ((previous**3).sum((1, 2), keepdims=True) / (previous**2).sum((1, 2), keepdims=True))[..., None]
        old = previous[..., None] / height
        changes = changes / height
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
        return kernel / kernel.sum((1, 2), keepdims=True), v, summary(v, self.context[-1])


class Estimator(nnx.Module):
    def __init__(self, config: ModelConfig, rngs: nnx.Rngs) -> None:
        self.net_k = NetK(config.kernel_width, rngs)
        self.edge_net = EdgeNet(rngs)
        self.tone_net = MLP(config.kernel_width + 6, 3, rngs)

    def __call__(self, observation: Observation, start: Kernel, level: ArrayLike, fixed: ArrayLike = False) -> Judged:
        """Every stage's result, along a first axis.

        Args:
            observation: With the gammas to start from.
            start: The kernels to start from.
            level: 0 is the picture's own size, and the others are shrunk.
            fixed: The kernels are known, so only the gammas change.
        """
        y = margins.bridged(observation)
        depth = jnp.full(len(y), level, y.dtype)

        def stage(state: tuple[Kernel, Weight, Features], _: None) -> tuple[Any, Judged]:
            # Each stage learns from its own result, which is far steadier.
            kernel, gamma = detached_in_training(state[:2])
            exponent = gamma[:, None, None, None]
            light = tone.to_light(y, exponent).mean(-1)
            variance = noise_variance(observation) * (tone.slope(y[:, ::2, ::2], exponent) ** 2).mean((1, 2, 3))
            evidence = self.evidence(observation, light, variance, kernel, gamma, depth)
            improved, memory, summary = self.net_k(kernel, state[2], evidence)
            gain, shortfall = 3 * self.net_k.judge(summary).T
            gamma = self.next_gamma(gamma, evidence, summary)
            kernel = jnp.where(fixed, kernel, improved)
            return (kernel, gamma, memory), Judged(kernel, gamma, gain, shortfall, evidence.slopes)

        memory = jnp.zeros((*start.shape, self.net_k.recall.in_features), y.dtype)
        gamma = jnp.ones_like(depth) if observation.gamma is None else observation.gamma
        return lax.scan(stage, (start.astype(y.dtype), gamma, memory), length=STAGES)[1]

    def evidence(
        self, observation: Observation, light: Array, variance: Weight, kernel: Kernel, gamma: Weight, level: Weight
    ) -> Evidence:
        def of_one(levels: Array, clipped: Array, conditions: Array, *arguments: Any) -> Evidence:
            return partial(gather, refine=partial(self.edge_net, levels, clipped, conditions))(*arguments)

        conditions = jnp.column_stack([margins.spread(kernel), gamma - 1.7, jnp.minimum(level, 2) - 1])
        levels = observation.y.mean(-1)
        clipped = margins.clipped(observation).mean(-1, light.dtype)
        inside = margins.inside(observation)[..., 0]
        return jax.vmap(of_one)(levels, clipped, conditions, light, inside, variance, kernel, level)

    def next_gamma(self, gamma: Weight, evidence: Evidence, summary: Summary) -> Weight:
        out = self.tone_net(summary, 2 * evidence.tone, (2 * gamma - 3.4)[:, None], evidence.facts[:, -1:])
        step = out[:, 0] / 2 + ((0.35 + out[:, 1:]) * evidence.tone[:, :2]).sum(-1)
        unbounded = gamma * jnp.exp(jnp.tanh(step))
        # In training, a gamma that is held at a bound still learns to leave it.
        return unbounded + detached_in_training(unbounded.clip(*GAMMAS) - unbounded)

    def over_pyramid(
        self, observation: Observation, widest: int, support: int, first_level: Array | None = None
    ) -> Iterator[tuple[int, float, Observation, Judged]]:
        """From coarse to fine: each level, its factor, the shrunk batch and its kernels, at most `support` wide.

        Every shape here is static, so it can be traced. `pyramid.estimate` does the same for one picture of any size.
        At each picture's `first_level`, and at any coarser one, its kernel starts again from a spot.
        """
        from scipy.fft import next_fast_len  # Slow to import.

        side = min(observation.y.shape[1:3])
        kernel = jnp.broadcast_to(spot(5), (len(observation.y), 5, 5))
        if observation.gamma is None:
            observation = dataclasses.replace(observation, gamma=jnp.ones_like(observation.noise))
        before = RATIO ** levels(widest)[0][0]
        for level, limit in levels(widest):
            factor = side / next_fast_len(round(side / RATIO**level)) if level else 1
            shrunk = shrink(observation, factor)
            start = jax.vmap(partial(_enlarged, ratio=before / factor, size=min(limit, support)))(kernel)
            if first_level is not None:
                start = jnp.where(level >= first_level[:, None, None], spot(start.shape[-1]), start)
            found = self(shrunk, start, level)
            yield level, factor, shrunk, found
            kernel = found.kernel[-1]
            observation = dataclasses.replace(observation, gamma=detached_in_training(found.gamma[-1]))
            before = factor


def shrink(observation: Observation, factor: float) -> Observation:
    count, h, w, _ = observation.y.shape
    light = tone.to_light(observation.y, observation.exponent)
    light = jax.image.resize(light, (count, round(h / factor), round(w / factor), 3), "lanczos3")
    y = observation.y if factor == 1 else tone.to_levels(light, observation.exponent)
    extent = None if observation.extent is None else jnp.rint(observation.extent / factor).astype(jnp.int32)
    return dataclasses.replace(
        observation, y=y, extent=extent, **weakened(observation.noise, observation.compression, factor)
    )


def _enlarged(kernel: Float[Array, "k k"], ratio: float, size: int) -> Float[Array, "size size"]:
    """And centred on its centroid, to the nearest pixel."""
    old, new = (np.arange(n, dtype=np.float32) - n // 2 for n in (len(kernel), size))
    centre = jnp.rint(jnp.stack([kernel.sum(1) @ old, kernel.sum(0) @ old]))
    down, across = cubic(new[:, None] / ratio + centre[:, None, None] - old)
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
