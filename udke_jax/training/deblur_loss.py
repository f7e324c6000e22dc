"""The deblurring model's loss. The image steps get a kernel that is nearly right, and learn how far to trust it."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from ml_collections import ConfigDict

from udke_jax.degradation.xla import HIGHEST
from udke_jax.kernels.sample import Draws
from udke_jax.model.deblur import margins
from udke_jax.model.deblur.estimator import spot
from udke_jax.model.deblur.judge import FLOOR, Errors, blocks
from udke_jax.model.deblur.model import TRUST, Deblur
from udke_jax.model.unroll import Observation, observe, unroll
from udke_jax.simulation.example import Example
from udke_jax.training.estimator_loss import estimator_loss, moved
from udke_jax.training.losses import Metrics, as_training_loss, over_stages

Kernel = Float[Array, "k k"]
Scalar = Float[Array, ""]
_RIVALS = 2  # Results of one picture that the judge ranks.


@as_training_loss
def deblur_loss(model: Deblur, batch: Example, train: ConfigDict) -> Metrics:
    """Of the parts that `train.learn` names."""
    observation = observe(batch.y, batch.noise, batch.compression)
    observation = dataclasses.replace(observation, extent=jax.vmap(_extent)(batch))
    if train.learn == "judge":
        return _judge_loss(model, observation, batch, train)
    metrics: Metrics = {}
    if train.learn != "image":
        metrics |= estimator_loss(model.net_k0, observation, batch, train.window)
    if train.learn != "first_kernel":
        metrics |= _restorer_loss(model, observation, batch, train)
    total = metrics.get("image_loss", 0) + train.gamma * metrics.get("kernel_loss", 0)
    return {"loss": jnp.asarray(total), **metrics}


def _restorer_loss(model: Deblur, observation: Observation, batch: Example, train: ConfigDict) -> Metrics:
    kernel, trust = jax.vmap(partial(_final_kernel, known_share=train.known_share))(batch)
    given = jnp.stack([kernel] * model.config.stages)
    inside = margins.inside(observation)
    observation = dataclasses.replace(observation, known=trust, gamma=jax.vmap(_final_gamma)(batch))
    images = unroll(model, observation, given, train.remat, inline=True).images
    # A light may be far brighter than the white at which the truth was clipped.
    errors = jnp.where(batch.x >= 1, images.clip(max=1), images) - batch.x, batch.y - batch.x
    squared = ((inside * error**2).mean((-3, -2, -1)) / inside.mean((1, 2, 3)) for error in errors)
    after, before = (jnp.log1p(value / 4e-5) for value in squared)
    return {"image_loss": over_stages(after.mean(1), train), "gain": 10 / np.log(10) * (before - after[-1]).mean()}


def _judge_loss(model: Any, observation: Observation, batch: Example, train: ConfigDict) -> Metrics:
    """Each picture is restored under right and wrong kernels and tone curves, for the judge to rank."""
    others = jnp.roll(batch.kernel, 1, 0)
    kernel, gamma, trust = jax.vmap(partial(_candidates, known_share=train.known_share))(batch, others)
    kernel = kernel.reshape(-1, *kernel.shape[2:])
    observation = dataclasses.replace(observation, known=trust)
    observation, x = jax.tree.map(lambda array: array.repeat(_RIVALS, 0), (observation, batch.x))
    observation = dataclasses.replace(observation, gamma=gamma.ravel())
    result = unroll(lax.stop_gradient(model), observation, jnp.stack([kernel] * model.config.stages)).images[-1]
    found = model.judge(observation, result, kernel)
    errors = observation.y - x, result.clip(0, 1) - jax.vmap(moved)(x, kernel)
    true = Errors(*(FLOOR + (blocks(error.mean(-1, keepdims=True)) ** 2).mean(-1) for error in errors))
    counted = blocks(margins.inside(observation)).min(-1)

    def by_cell(errors: Array) -> Array:
        cell = (1, 8, 8)
        return jnp.log(lax.reduce_window(errors * counted + FLOOR * (1 - counted), 0.0, lax.add, cell, cell, "SAME"))

    def between_rivals(values: Array) -> Array:
        return jnp.diff(values.reshape(-1, _RIVALS, *values.shape[1:]), axis=1)

    def distance(values: Array) -> Scalar:
        return jnp.log1p(jnp.hypot(values, 0.15)).mean()  # A sharp picture's huge losses must not drown the rest.

    before, after = (by_cell(ours) - by_cell(theirs) for ours, theirs in zip(found, true, strict=True))
    misjudged = found.gain(counted) - true.gain(counted)
    overall = misjudged * np.log(10) / 10
    levels = distance(before) + distance(after - before) + distance(overall)
    ranks = distance(between_rivals(after - before)) + distance(between_rivals(overall))
    metrics = {"gain_error": jnp.abs(misjudged).mean(), "rank_error": jnp.abs(between_rivals(misjudged)).mean()}
    return {"loss": levels + 2 * ranks, **metrics}


def _candidates(example: Example, other: Kernel, known_share: float) -> tuple[Array, Array, Scalar]:
    """Kernels that are right, distorted, turned, narrow, partial or another picture's, gammas, and the trust."""
    draw = Draws(jax.random.fold_in(example.key, 3), 94 + 4 * example.kernel.size)
    true = 1 if example.gamma is None else example.gamma
    kernels = []
    gammas = []
    for _ in range(_RIVALS):
        kind = draw.uniform()
        wrong = [example.kernel[::-1, ::-1], other, _smoothed(jnp.asarray(spot(len(other))), draw.uniform(0, 2))]
        wrong.append(_part_of(draw, example.kernel))
        start = jnp.select([kind < 0.06, kind < 0.14, kind < 0.2, kind < 0.34], wrong, example.kernel)
        start = jnp.where((example.kernel.max() > 0.9) & (kind < 0.7), other, start)  # The picture is sharp.
        kernels.append(_distorted(draw, start, draw.uniform(-0.4, 1).clip(0)))
        gammas.append(jnp.where(draw.uniform() < 0.7, true, draw.uniform(0.5, 2.7).clip(1)))
    shared = draw.uniform() < 0.2
    trust = jnp.where(draw.uniform() < known_share, 1, TRUST)
    return jnp.where(shared, kernels[0], jnp.stack(kernels)), jnp.stack(gammas), trust


def _part_of(draw: Draws, kernel: Kernel) -> Kernel:
    """A stretch of the trail around a random tap, moved to the middle, as a search that started too fine finds it."""
    tap = jnp.array(jnp.unravel_index(jnp.searchsorted(kernel.cumsum(), draw.uniform(0, 0.99)), kernel.shape))
    moved = jnp.roll(kernel, len(kernel) // 2 - tap, (0, 1))
    radius2 = ((np.indices(kernel.shape) - len(kernel) // 2) ** 2).sum(0)
    part = moved * jnp.exp(-radius2 / draw.uniform(2, len(kernel) / 4) ** 2) + 1e-12
    return part / part.sum()


def _extent(example: Example) -> Int[Array, " 2"]:
    """Some patches lose a margin, as tiles do."""
    draw = Draws(jax.random.fold_in(example.key, 1), 4)
    kernel = example.kernel
    distances = np.abs(np.indices(kernel.shape) - len(kernel) // 2)
    width = 2 * (distances * (kernel > 0.02 * kernel.max())).max((1, 2))
    margin = (draw.uniform(shape=(2,)) < 0.4) * (width + draw.uniform(2, 14, (2,)))
    return jnp.array(example.y.shape[:2]) - margin.astype(jnp.int32)


def _final_kernel(example: Example, known_share: float) -> tuple[Kernel, Scalar]:
    draw = Draws(jax.random.fold_in(example.key, 3), 32 + 2 * example.kernel.size)
    known = draw.uniform() < known_share
    trust = jnp.where(known, 1, draw.uniform())
    kernel = _distorted(draw, example.kernel, (1.15 - trust) * draw.uniform(-0.2, 0.8).clip(0))
    return kernel + known * (example.blur - example.kernel), trust  # An estimate has no negative lobes.


def _final_gamma(example: Example) -> Scalar:
    """With an estimate's error, which now and then is large."""
    draw = Draws(jax.random.fold_in(example.key, 4), 2)
    gamma = 1 if example.gamma is None else example.gamma
    return (gamma * jnp.exp(0.2 * draw.uniform() ** 2 * draw.normal())).clip(1)


def _distorted(draw: Draws, kernel: Kernel, amount: Scalar) -> Kernel:
    """An estimate's faults: a wrong size, lost detail, uneven weight, a central spike, a ghost and patches of haze."""
    size = len(kernel)
    places = np.arange(size, dtype=np.float32) - size // 2
    zoom = jnp.exp(0.17 * amount * draw.normal((2, 1, 1)))
    down, across = jnp.maximum(1 - jnp.abs(places[:, None] - zoom * places), 0)
    zoomed = jnp.einsum("iu,uv,jv->ij", down, kernel, across, precision=HIGHEST)
    wrong = _smoothed(zoomed, draw.uniform(0, 1.2) * amount)
    field, patches = (v / v.std() for v in _smoothed(draw.normal((2, size, size)), draw.uniform(0.6, 2.5)))
    wrong = (wrong / wrong.max()) ** jnp.exp(0.3 * amount * draw.normal())
    wrong *= jnp.exp(amount * draw.uniform(0.1, 0.9) * field)
    ghost = jnp.where(draw.uniform() < 0.5, wrong[::-1, ::-1], wrong.T)
    haze = _smoothed(kernel, draw.uniform(1, 5)) * jnp.exp(patches)
    shares = amount * draw.uniform(-0.7, 0.8, (3,)).clip(0) ** 2 * np.array([1, 1, 2], np.float32)
    faults = jnp.stack([spot(size), ghost, haze])
    wrong = wrong / wrong.sum() + ((shares / faults.sum((1, 2)))[:, None, None] * faults).sum(0)
    return wrong / wrong.sum()


def _smoothed(kernels: Float[Array, "*batch k k"], sigma: Scalar | float) -> Float[Array, "*batch k k"]:
    places = np.arange(kernels.shape[-1], dtype=np.float32)
    line = jax.nn.softmax(-0.5 * ((places[:, None] - places) / (sigma + 0.01)) ** 2, 0)
    return jnp.einsum("iu,...uv,jv->...ij", line, kernels, line, precision=HIGHEST)
