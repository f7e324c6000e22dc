"""The compact model's kernel networks: the first guess K0, Net_K, and the negative lobes that they add."""

from __future__ import annotations

from functools import cache
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from udke_jax.degradation.xla import HIGHEST
from udke_jax.kernels.ops import resized
from udke_jax.model.compact.features import CONDITIONS, MOMENTS, PAIRS, STATISTICS
from udke_jax.model.compact.solves import SOLVES
from udke_jax.model.layers import normal, small

Hidden = Float[Array, "batch width"]
Extra = Hidden | float  # Added to the first hidden layer.


_WIDTH = 64
GAINS = (0.25, 1.5)  # Bring the first and the later steps near unit variance.


# A camera's sharpening and a resizer's ripples need negative lobes. Both are close to round, so the lobes are sums of
# a few rings in the spectrum.
RINGS = np.array([0.1, 0.2, 0.3, 0.4, 0.52, 0.68])  # In cycles an LR pixel.


def with_lobes(
    core: Float[Array, "batch k k"], amounts: Float[Array, "batch rings"], scale: int
) -> Float[Array, "batch n n"]:
    """The kernel, an LR pixel wider on each side, with so much of each ring added."""
    size = core.shape[-1] + 2 * scale
    return resized(core, size) + jnp.tensordot(0.1 * amounts, _rings(size, scale), 1, precision=HIGHEST)


def mtf(kernel: Float[Array, "batch k k"], scale: int) -> Float[Array, "batch rings"]:
    """The modulation transfer on each ring, less that of a typical blur and near unit variance."""
    gains = jnp.tensordot(kernel, _probes(kernel.shape[-1], scale), 2, precision=HIGHEST)
    return 6 * (gains - jnp.exp(-8 * jnp.float32(RINGS) ** 2))


@cache
def _rings(size: int, scale: int) -> Float[np.ndarray, "rings size size"]:
    """Kernels of sum 0, each of which passes the frequencies around one ring."""
    side = 4 * size
    radius = scale * np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2))
    knots = [0, *RINGS, RINGS[-1] + 0.25]
    triangles = np.stack([np.interp(radius, knots, peak) for peak in np.eye(len(knots))[1:-1]])
    kernels = np.roll(np.fft.ifft2(triangles).real, (size // 2, size // 2), (1, 2))[:, :size, :size]
    line = np.cos(np.pi * (np.arange(size) - size // 2) / (size + 1)) ** 0.5
    window = np.outer(line, line)
    means = (window * kernels).sum((1, 2), keepdims=True) / window.sum()
    return (window * (kernels - means)).astype(np.float32)


@cache
def _probes(size: int, scale: int) -> Float[np.ndarray, "size size rings"]:
    """A kernel's inner products with these are its mean gains on the rings."""
    angles = np.pi * np.arange(12) / 12
    u, v = (np.indices((size, size)) - size // 2)[..., None, None] / scale
    along = u * np.cos(angles) + v * np.sin(angles)
    return np.cos(2 * np.pi * RINGS[:, None] * along).mean(-1).astype(np.float32)


class KernelHead(nnx.Module):
    """A residual perceptron that ends in one logit for each tap of the kernel."""

    def __init__(self, features: int, width: int, size: int, rngs: nnx.Rngs) -> None:
        self.features = nnx.Linear(features, width, kernel_init=small(1), rngs=rngs)
        self.hidden = nnx.List([nnx.Linear(width, width, kernel_init=small(0.7), rngs=rngs) for _ in range(3)])
        self.tail = nnx.Param(normal(rngs.params(), (width, size, size), 1e-3))
        self.bias = nnx.Param(jnp.zeros((size, size)))

    def __call__(self, features: Float[Array, "batch n"], extra: Extra = 0) -> tuple[Float[Array, "batch k k"], Hidden]:
        """The logits, and the last hidden layer."""
        v = self.features(features) + extra
        for layer in self.hidden:
            v += layer(jax.nn.gelu(v))
        v = jax.nn.gelu(v)
        return jnp.tensordot(v, self.tail[...], 1) / 4 + self.bias[...], v


class MLP(nnx.Module):
    """Its output starts at 0."""

    def __init__(self, inputs: int, outputs: int, rngs: nnx.Rngs) -> None:
        self.hidden = nnx.Linear(inputs, _WIDTH, kernel_init=small(1), rngs=rngs)
        self.tail = nnx.Linear(_WIDTH, outputs, use_bias=False, kernel_init=nnx.initializers.zeros, rngs=rngs)

    def __call__(self, *inputs: Any) -> Float[Array, "batch outputs"]:
        return self.tail(jax.nn.gelu(self.hidden(jnp.concatenate(inputs, -1))))


class AttentionPool(nnx.Module):
    """Learned means over a picture's cells. The sharpest of them tell a wide blur from a soft scene."""

    HEADS, VALUES = 4, 16
    OUTPUTS = HEADS * VALUES

    def __init__(self, inputs: int, rngs: nnx.Rngs) -> None:
        sizes = (inputs, _WIDTH, _WIDTH, self.HEADS + self.OUTPUTS)
        self.layers = nnx.List([nnx.Linear(a, b, kernel_init=small(1), rngs=rngs) for a, b in pairwise(sizes)])

    def weighted_sums(self, cells: Float[Any, "batch cells inputs"]) -> Float[Any, "batch sums"]:
        """Each head's mean weight and weighted values, which add up over crops. In NumPy or JAX, as the cells are."""
        xp = cells.__array_namespace__()
        v = cells
        for index, layer in enumerate(self.layers):
            kernel, bias = (xp.asarray(weight.get_value()) for weight in (layer.kernel, layer.bias))  # type: ignore[union-attr]
            v = (xp.maximum(v, 0) if index else v) @ kernel + bias
        v = v.reshape(*v.shape[:2], self.HEADS, -1)
        weights = xp.exp(5 * xp.tanh(v[..., :1] / 5))
        return xp.concatenate([weights, weights * v[..., 1:]], -1).mean(1).reshape(len(v), -1)

    @classmethod
    def means(cls, sums: Float[Array, "batch sums"]) -> Float[Array, "batch outputs"]:
        heads = sums.reshape(len(sums), cls.HEADS, -1)
        return jnp.arcsinh(heads[..., 1:] / heads[..., :1]).reshape(len(sums), -1)


class FirstKernel(nnx.Module):
    """K0, from the picture's edge statistics and its summary."""

    def __init__(self, scale: int, size: int, width: int, summary: int, rngs: nnx.Rngs) -> None:
        self.scale = scale
        # With an axis for the pairs of planes and one for the lags, SOAP's bases stay small.
        self.taps = nnx.Param(normal(rngs.params(), (PAIRS, STATISTICS // PAIRS, width), STATISTICS**-0.5))
        self.head = KernelHead(CONDITIONS, width, size, rngs)
        self.pool = AttentionPool(MOMENTS, rngs)
        self.survey = MLP(summary, width, rngs)
        self.lobes = MLP(width + summary, len(RINGS), rngs)

    def __call__(
        self, statistics: Float[Array, "batch n"], conditions: Float[Array, "batch m"], extra: Extra = 0
    ) -> tuple[Float[Array, "batch k k"], Hidden]:
        logits, hidden = self.head(conditions, statistics @ self.taps[...].reshape(STATISTICS, -1) + extra)
        return as_distribution(logits, self.scale), hidden


def as_distribution(logits: Float[Array, "batch k k"], scale: int) -> Float[Array, "batch k k"]:
    """Logits of 0 give a typical blur."""
    radius2 = ((np.indices(logits.shape[1:]) - logits.shape[1] // 2) ** 2).sum(0) / scale**2
    return jax.nn.softmax(logits - 6 * np.log1p(radius2 / 5).astype(np.float32), (1, 2))


class NetK(nnx.Module):
    """Turns the steps that Solve_K took into a change of the kernel's logits, so the kernel stays a distribution.

    It is averaged over the eight flips and turns, which are symmetries of the problem.
    """

    def __init__(self, size: int, width: int, rngs: nnx.Rngs, summary: int = 0) -> None:
        self.taps = nnx.Param(normal(rngs.params(), (2 * SOLVES + 1, size, size, width), 1 / 32))
        self.head = KernelHead(CONDITIONS + 1, width, size, rngs)
        if summary:
            self.survey = MLP(summary, width, rngs)
            self.lobes = MLP(width + summary, len(RINGS), rngs)

    def __call__(
        self,
        solved: Float[Array, "batch solves k k"],
        previous: Float[Array, "batch k k"],
        conditions: Float[Array, "batch n"],
        beta: Float[Array, " batch"],
        extra: Extra = 0,
    ) -> tuple[Float[Array, "batch k k"], Hidden]:
        area = previous.shape[-1] ** 2
        steps = solved - previous[:, None]
        # The first solve's step, and how the others differ from it.
        steps = area * jnp.concatenate([steps[:, :1], 2 * (steps[:, 1:] - steps[:, :1])], 1)
        # A step from an interpolation is large, and one from Net_X's image is small; beta says which it is.
        late = jax.nn.sigmoid(beta)[:, None, None, None]
        shape = jnp.sqrt(area * previous[:, None] + 0.01) - 0.7
        early_steps = (1 - late) * jnp.arcsinh(GAINS[0] * steps)
        late_steps = late * jnp.arcsinh(GAINS[1] * steps)
        planes = jnp.concatenate([early_steps, late_steps, shape / 2], 1)
        turned = jnp.concatenate([jnp.rot90(p, n, (2, 3)) for p in (planes, planes[:, :, ::-1]) for n in range(4)])
        features = jnp.tile(jnp.concatenate([conditions, 2 * late[:, 0, 0] - 1], -1), (8, 1))
        mixed = jnp.tensordot(turned, self.taps[...], 3).reshape(8, len(previous), -1) * (121 / area) + extra
        changes, hidden = self.head(features / 2, mixed.reshape(len(turned), -1))
        back = [jnp.rot90(change, -n, (1, 2)) for n, change in enumerate(jnp.split(changes, 8))]
        change = (sum(back[1:4], back[0]) + sum(back[5:], back[4])[:, ::-1]) / 8
        logits = jnp.log(previous + 0.001 / area) + change
        return jax.nn.softmax(logits, (1, 2)), hidden.reshape(mixed.shape).mean(0)
