"""The compact model's loss. It departs from the paper's to get the most from a CPU.

A kernel estimate needs a large patch, while Net_X learns fastest from many small ones. So the kernel networks learn
from the whole patch, and Net_X from a window of it, under kernels that are as wrong as the estimates.
"""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from ml_collections import ConfigDict

from udke_jax.degradation import fourier
from udke_jax.kernels.ops import resized
from udke_jax.kernels.sample import Draws
from udke_jax.model.interface import Model
from udke_jax.model.unroll import observe, surveyed, unroll
from udke_jax.simulation.example import Example
from udke_jax.training.losses import (
    Metrics,
    as_training_loss,
    image_distance,
    image_error,
    image_metrics,
    kernel_distance,
    kernel_metrics,
    over_stages,
)

WIENER_WEIGHT = 6  # Against that of the kernel's own error.


@as_training_loss
def compact_loss(model: Model, batch: Example, train: ConfigDict, signed: bool = False) -> Metrics:
    """Of the parts that `train.learn` names; XLA drops the work of the others. `signed` kernels have negative lobes."""
    observation = surveyed(model, observe(batch.y, batch.noise, batch.compression))
    trace = unroll(model, observation, remat=train.remat)
    size = model.stage_kernel_size
    operator = dataclasses.replace(batch.operator, kernel=resized(batch.blur, size))
    batch = batch._replace(kernel=resized(batch.kernel, size), operator=operator)
    # Without Net_K, the kernels come from K0 alone.
    kernels = trace.kernels if train.learn in ("all", "kernel") else None
    metrics: Metrics = {}
    if train.learn != "image":
        metrics |= _kernel_loss(trace.first_kernel, kernels, batch, train, signed)
    if train.learn not in ("first_kernel", "kernel"):
        images, truth = trace.images, batch.x
        if train.window or train.learn != "all":
            estimates = {"image": None, "all": trace.kernels.swapaxes(0, 1)}.get(train.learn, trace.first_kernel)
            cut = partial(cut_window, train=train, stages=model.config.stages, signed=signed)
            part = jax.vmap(cut)(batch, lax.stop_gradient(estimates))
            observation = dataclasses.replace(observation, y=part.y, known=part.known.astype(jnp.float32))
            images = unroll(model, observation, part.kernels.swapaxes(0, 1), train.remat).images
            truth = part.x
        error = image_error(images, truth, train)
        metrics |= {"image_loss": over_stages(image_distance(error, train), train), **image_metrics(error)}
    total = metrics.get("image_loss", 0) + train.gamma * metrics.get("kernel_loss", 0)
    return {"loss": jnp.asarray(total), **metrics}


def _kernel_loss(
    first: Float[Array, "batch k k"],
    kernels: Float[Array, "stages batch k k"] | None,
    batch: Example,
    train: ConfigDict,
    signed: bool,
) -> Metrics:
    """On K0, and on the stages' kernels if they are given."""
    truth = batch.blur if signed else batch.kernel
    scale = batch.x.shape[1] // batch.y.shape[1]
    estimates = [first[None]] if kernels is None else [first[None], kernels]
    metrics = kernel_metrics(first, estimates[-1], truth)
    losses = [kernel_distance(found - truth, train, scale) for found in estimates]
    if signed:
        wiener = [jnp.log1p(wiener_loss(found, batch)).mean(1) for found in estimates]
        losses += [WIENER_WEIGHT * each for each in wiener]
        metrics["kernel_harm"] = wiener[-1][-1]
    return {**metrics, "kernel_loss": jnp.asarray(sum(over_stages(loss, train) for loss in losses))}


class Window(NamedTuple):
    x: Float[Array, "window window 3"]
    y: Float[Array, "side side 3"]
    kernels: Float[Array, "stages k k"]
    known: Bool[Array, ""]


def cut_window(
    example: Example,
    estimates: Float[Array, "*stages k k"] | None,
    train: ConfigDict,
    stages: int,
    signed: bool = False,
) -> Window:
    """The truth and LR picture of the more detailed of two random windows, and a kernel for each stage.

    `estimates` are each stage's, or K0 alone. Without them the errors are made up.
    """
    draw = Draws(jax.random.fold_in(example.key, 1), 16)
    scale = len(example.x) // len(example.y)
    side = min((train.window or train.patch) // scale, *example.y.shape[:2])
    corners = draw.uniform(0, jnp.array(example.y.shape[:2]) - side + 1, (2, 2)).astype(jnp.int32)
    first, second = (lax.dynamic_slice(example.y, (top, left, 0), (side, side, 3)) for top, left in corners)
    better = jnp.abs(jnp.diff(first[..., 1])).sum() > jnp.abs(jnp.diff(second[..., 1])).sum()
    top, left = scale * jnp.where(better, *corners)
    truth = lax.dynamic_slice(example.x, (top, left, 0), (side * scale, side * scale, 3))

    target = example.blur if signed else example.kernel
    errors = _distort(draw, example.kernel) - example.kernel if estimates is None else estimates - target
    if errors.ndim == 2:
        # The first stage gets the larger error, as it will from K0.
        later = draw.uniform(0.3, 0.9) if estimates is None else draw.uniform(0.6, 1)
        shares = jnp.where(np.arange(stages) > 0, later, 1)
    else:
        # The kernel networks have seen the training photos, so their errors on others are somewhat larger.
        shares = jnp.full(stages, draw.uniform(0.8, 1.3))
    known = draw.uniform() < train.known_share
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
    ellipticity = stretch * (u * u - v * v) + 2 * skew * u * v
    change = 0.13 * width * radius2 + 0.1 * ellipticity / (uu + vv)
    distorted = smooth * jnp.exp(2 * jnp.tanh(change / 2))
    return distorted / distorted.sum()


def wiener_loss(estimates: Float[Array, "stages batch k k"], batch: Example) -> Float[Array, "stages batch"]:
    """The squared error that each estimate adds in a Wiener filter, as a share of what the true kernel leaves.

    A kernel's own error treats too wide and too narrow alike. Too wide costs far more, and most on a soft scene.
    """
    scale = batch.x.shape[1] // batch.y.shape[1]
    size = estimates.shape[-1]
    side = max(16 * scale, size)
    lacking = [(0, max(side - n, 0)) for n in batch.x.shape[1:3]]
    grey = jnp.pad(batch.x[..., 1], [(0, 0), *lacking], "symmetric")
    rows, columns = (n // side for n in grey.shape[1:])
    blocks = grey[:, : rows * side, : columns * side].reshape(-1, rows, side, columns, side).swapaxes(2, 3)
    window = np.outer(*[np.hanning(side + 2)[1:-1].astype(np.float32)] * 2)
    spectra = fourier.spectrum((blocks - blocks.mean((3, 4), keepdims=True)) * (255 * window))
    weights = fourier.parseval((side, side)).astype(np.float32) / (window**2).sum()
    power = (spectra.real**2 + spectra.imag**2).mean((1, 2)) * weights

    def transfer(kernels: Array) -> Array:
        return fourier.spectrum(jnp.pad(kernels, [(0, 0)] * (kernels.ndim - 2) + [(0, side - size)] * 2))

    true = transfer(batch.blur)
    damping = (0.004 + batch.noise**2 / 600 + batch.compression / 15)[:, None, None]
    sampled = np.maximum(np.abs(np.fft.fftfreq(side))[:, None], np.fft.rfftfreq(side)) <= 0.5 / scale

    def restored(gain: Array) -> Array:
        return sampled * (1 + damping) * gain.conj() * true / (gain.real**2 + gain.imag**2 + damping)

    def cost(error: Array) -> Array:
        return (power * (error.real**2 + error.imag**2)).sum((-2, -1))

    best = restored(true)
    return cost(restored(transfer(estimates)) - best) / (cost(1 - best) + 2 + batch.noise**2 / 4)
