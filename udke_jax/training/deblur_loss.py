"""The deblurring model's loss. It teaches one level of the pyramid, and the restoration that follows the last.

Some examples start from a kernel as wrong as a coarser level's, and must improve it. The others keep a kernel that is
nearly right, and are told how far to trust it.
"""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from udke_jax.degradation.xla import HIGHEST
from udke_jax.kernels.sample import Draws
from udke_jax.model.deblur import margins
from udke_jax.model.deblur.model import spot
from udke_jax.model.unroll import observe, unroll
from udke_jax.training.losses import over_stages

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int
    from ml_collections import ConfigDict

    from udke_jax.model.interface import Model
    from udke_jax.simulation.example import Example
    from udke_jax.training.losses import Metrics

    Kernel = Float[Array, "k k"]
    Scalar = Float[Array, ""]

_ESTIMATING_WEIGHT = 0.3  # Of the image's loss where the kernel is being estimated, since that image is thrown away.


class Task(NamedTuple):
    start: Kernel
    trust: Scalar
    extent: Int[Array, " 2"]


def deblur_loss(model: Model, batch: Example, train: ConfigDict) -> Metrics:
    task = jax.vmap(partial(draw_task, known_share=train.known_share))(batch)
    seen = dataclasses.replace(observe(batch.y, batch.noise, batch.compression, task.trust), extent=task.extent)
    trace = unroll(model, seen, remat=train.remat, start=task.start)
    estimating, inside = task.trust == 0, margins.inside(seen)

    # A light may be far brighter than the white at which the truth was clipped.
    error = jnp.where(batch.x >= 1, jnp.minimum(trace.images, 1), trace.images) - batch.x
    squared, at_first = (
        (inside * e**2).mean((-3, -2, -1)) / inside.mean((1, 2, 3)) for e in (error, batch.y - batch.x)
    )
    by_image = jnp.log1p(squared / 4e-5) * jnp.where(estimating, _ESTIMATING_WEIGHT, 1)
    by_kernel = _kernel_distance(jnp.concatenate([task.start[None], trace.kernels]), batch.kernel)
    image_loss = over_stages(by_image.mean(1), train)
    kernel_loss = (estimating * by_kernel[1:]).mean()
    gain = 10 * jnp.log10((at_first + 4e-5) / (squared[-1] + 4e-5))
    return {
        "loss": image_loss + train.gamma * kernel_loss,
        "image_loss": image_loss,
        "kernel_loss": kernel_loss,
        "gain_given_kernel": (~estimating * gain).mean() / max(train.known_share, 1e-6),
        "kernel_gain": (estimating * (by_kernel[0] - by_kernel[-1])).mean() / max(1 - train.known_share, 1e-6),
    }


def draw_task(example: Example, known_share: float) -> Task:
    kernel, size = example.kernel, len(example.kernel)
    draw = Draws(jax.random.fold_in(example.key, 1), 32 + size * size)
    trust = (draw.uniform() < known_share) * draw.uniform(0.3, 1.4).clip(max=1)
    wrongness = jnp.where(trust > 0, (1.12 - trust) * draw.uniform(-0.2, 0.8).clip(0), draw.uniform(0.15, 1.1))
    grid = np.indices(kernel.shape) - size // 2
    coarsest = (trust == 0) & ((kernel * (grid**2).sum(0)).sum() < 9 * draw.uniform(-0.5, 1))
    start = jnp.where(coarsest, spot(size), _distorted(draw, kernel, wrongness))
    width = 2 * (np.abs(grid) * (kernel > 0.02 * kernel.max())).max((1, 2))
    margin = (draw.uniform(shape=(2,)) < 0.3) * (width + draw.uniform(2, 14, (2,)))
    return Task(start, trust, jnp.array(example.y.shape[:2]) - margin.astype(jnp.int32))


def _distorted(draw: Draws, kernel: Kernel, amount: Scalar) -> Kernel:
    """An estimate's faults: a wrong size, lost detail, parts too faint or too strong, a central spike and a ghost."""
    size = len(kernel)
    places = np.arange(size, dtype=np.float32) - size // 2
    zoom = jnp.exp(amount * (0.13 * draw.normal((2, 1, 1)) - 0.06))
    down, across = jnp.maximum(1 - jnp.abs(places[:, None] - zoom * places), 0)
    wrong = _smoothed(
        jnp.einsum("iu,uv,jv->ij", down, kernel, across, precision=HIGHEST), draw.uniform(0, 1.3) * amount
    )
    field = _smoothed(draw.normal((size, size)), draw.uniform(0.5, 3))
    wrong = (jnp.maximum(wrong, 0) / wrong.max()) ** jnp.exp(0.35 * amount * draw.normal())
    wrong *= jnp.exp(amount * draw.uniform(0.1, 1) * field / field.std())
    ghost = jnp.where(draw.uniform() < 0.5, wrong[::-1, ::-1], wrong.T)
    spike, echo = amount * draw.uniform(-0.7, 0.7, (2,)).clip(0) ** 2
    wrong = (wrong + echo * ghost) / wrong.sum() + spike * spot(size)
    return wrong / wrong.sum()


def _smoothed(kernels: Float[Array, "*batch k k"], sigma: Scalar | float) -> Float[Array, "*batch k k"]:
    places = np.arange(kernels.shape[-1], dtype=np.float32)
    line = jax.nn.softmax(-0.5 * ((places[:, None] - places) / (sigma + 0.01)) ** 2, 0)
    return jnp.einsum("iu,...uv,jv->...ij", line, kernels, line, precision=HIGHEST)


def _kernel_distance(found: Float[Array, "n batch k k"], truth: Float[Array, "batch k k"]) -> Float[Array, "n batch"]:
    """The logarithm of the relative error, in fine detail and in the coarser shape, whose errors cause ringing."""

    def at(sigma: float, floor: float) -> Array:
        error, whole = ((_smoothed(k, sigma) ** 2).sum((-2, -1)) for k in (found - truth, truth))
        return jnp.log1p(error / whole / floor)

    return (at(0.5, 0.01) + at(1.5, 0.002)) / 2
