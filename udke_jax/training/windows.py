"""The compact model's image half is trained on a window of each example, with kernels that are a little wrong.

A kernel estimate needs a large patch, while Net_X learns fastest from many small ones.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from udke_jax.simulation.kernels import Draws

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float

    from udke_jax.simulation.camera import Example

KNOWN_SHARE = 0.12  # Of examples with the true kernel, as when a user gives it.


class Window(NamedTuple):
    x: Float[Array, "window window 3"]
    y: Float[Array, "side side 3"]
    kernels: Float[Array, "stages k k"]
    known: Bool[Array, ""]


def cut_window(
    key: Array,
    example: Example,
    estimates: Float[Array, "*stages k k"] | None,
    window: int,
    stages: int,
    signed: bool = False,
) -> Window:
    """The truth and LR picture of the more detailed of two random windows, and a kernel for each stage.

    `estimates` are each stage's, or K0 alone. Without them the errors are made up.
    """
    draw, scale = Draws(jax.random.fold_in(key, 1), 16), len(example.x) // len(example.y)
    side = window // scale
    corners = draw.uniform(0, len(example.y) - side + 1, (2, 2)).astype(jnp.int32)
    first, second = (lax.dynamic_slice(example.y, (top, left, 0), (side, side, 3)) for top, left in corners)
    better = jnp.abs(jnp.diff(first[..., 1])).sum() > jnp.abs(jnp.diff(second[..., 1])).sum()
    top, left = scale * jnp.where(better, *corners)
    truth = lax.dynamic_slice(example.x, (top, left, 0), (side * scale, side * scale, 3))

    target = example.blur if signed else example.kernel
    errors = _distort(draw, example.kernel) - example.kernel if estimates is None else estimates - target
    if errors.ndim == 2:
        # The first stage gets the larger error, as it will from K0.
        shares = jnp.where(np.arange(stages) > 0, draw.uniform(*(0.3, 0.9) if estimates is None else (0.6, 1)), 1)
    else:
        # The kernel networks have seen the training photos, so their errors on others are somewhat larger.
        shares = jnp.full(stages, draw.uniform(0.8, 1.3))
    known = draw.uniform() < KNOWN_SHARE
    kernels = (target + shares[:, None, None] * errors).clip(None if signed else 0)
    kernels = jnp.where(known, example.blur, kernels / kernels.sum((1, 2), keepdims=True))
    return Window(truth, jnp.where(better, first, second), kernels, known)


def _distort(draw: Draws, kernel: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """Errors like an estimate's: part of the fine structure is lost, and the width and ellipticity are off."""
    u, v = np.indices(kernel.shape, np.float32) - len(kernel) // 2
    uu, vv, uv = ((kernel * moment).sum() for moment in (u * u + 0.01, v * v + 0.01, u * v))
    radius2 = (vv * u * u - 2 * uv * u * v + uu * v * v) / (uu * vv - uv**2)
    lost = draw.uniform(0, 0.7)
    smooth = (1 - lost) * kernel + lost * jax.nn.softmax(-radius2 / 2, (0, 1))
    width, stretch, skew = draw.normal((3,))
    change = 0.13 * width * radius2 + 0.1 * (stretch * (u * u - v * v) + 2 * skew * u * v) / (uu + vv)
    distorted = smooth * jnp.exp(2 * jnp.tanh(change / 2))
    return distorted / distorted.sum()
