"""The paper's loss, and the distances and figures that every loss shares."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from udke_jax.kernels.ops import resized
from udke_jax.model.interface import Model
from udke_jax.model.layers import training
from udke_jax.model.unroll import observe, unroll
from udke_jax.simulation.example import Example

Errors = Float[Array, "stages batch *rest"]
ByStage = Float[Array, " stages"]
Metrics = dict[str, Array]


def as_training_loss(loss: Callable[..., Metrics]) -> Callable[..., Metrics]:
    """Inside it the models stop the gradients that training is better without, and use their quick backward rules."""

    @wraps(loss)
    def in_training(*arguments: Any, **options: Any) -> Metrics:
        with training(True):
            return loss(*arguments, **options)

    return in_training


@as_training_loss
def paper_loss(model: Model, batch: Example, train: ConfigDict) -> Metrics:
    """`sum_t w_t (|x_t - x| + gamma |k_t - k|)`, with w = 1 for the last stage and 1 / (T - 1) for the others."""
    trace = unroll(model, observe(batch.y, batch.noise, batch.compression), remat=train.remat)
    kernel = resized(batch.kernel, model.stage_kernel_size)
    image_loss = over_stages(image_distance(image_error(trace.images, batch.x, train), train), train)
    kernel_loss = over_stages(kernel_distance(trace.kernels - kernel, train, model.config.scale), train)
    return {
        "loss": image_loss + train.gamma * kernel_loss,
        "image_loss": image_loss,
        "kernel_loss": kernel_loss,
        **image_metrics(trace.images - batch.x),
        **kernel_metrics(trace.first_kernel, trace.kernels, kernel),
    }


def stage_weights(stages: int, early: float = 1) -> Float[np.ndarray, " stages"]:
    """1 for the last stage, and `early` shared among the others. The paper's is 1."""
    return np.array([*[early / max(stages - 1, 1)] * (stages - 1), 1], np.float32)


def over_stages(losses: ByStage, train: ConfigDict) -> Float[Array, ""]:
    return (losses * stage_weights(len(losses), train.early_weight)).sum()


def image_error(images: Errors, truth: Float[Array, "batch height width 3"], train: ConfigDict) -> Errors:
    """Results are clipped before they are scored, so under the "psnr" loss an overshoot of white or black is cheap."""
    error = images - truth
    if train.loss != "psnr":
        return error
    past_white = (truth > 0.998) & (error > 0)
    past_black = (truth < 0.002) & (error < 0)
    return jnp.where(past_white | past_black, 0.2 * error, error)


def image_distance(error: Errors, train: ConfigDict) -> ByStage:
    if train.loss == "l1":
        return _mean(jnp.abs(error)).mean(1)
    if train.loss == "l2":
        return jnp.sqrt(_mean(error**2) + 1e-6).mean(1)
    # This follows the mean PSNR, up to about 45 dB. The factor gives it the size of the other two.
    return 0.015 * jnp.log1p(_mean(error**2) / 3e-5).mean(1)


def kernel_distance(error: Errors, train: ConfigDict, scale: int) -> ByStage:
    if train.loss == "l1":
        return _mean(jnp.abs(error)).mean(1)
    # The logarithm keeps the narrow kernels, whose errors are far larger, from drowning the rest.
    return jnp.log1p(_mean(error**2) * (error.shape[-1] * scale) ** 2 / 1.5e-3).mean(1)


def image_metrics(error: Errors) -> Metrics:
    return {f"psnr_stage_{t + 1}": value for t, value in enumerate(_psnr(error))}


def kernel_metrics(
    first: Float[Array, "batch k k"], kernels: Float[Array, "stages batch k k"], truth: Float[Array, "batch k k"]
) -> Metrics:
    return {
        "dead_kernels": (kernels == 0).all((2, 3)).mean(1, np.float32).max(),
        "kernel_psnr": _psnr(kernels - truth)[-1],
        "first_kernel_psnr": _psnr(first[None] - truth)[0],
    }


def _mean(values: Errors) -> Float[Array, "stages batch"]:
    return values.reshape(*values.shape[:2], -1).mean(-1)


def _psnr(error: Errors) -> ByStage:
    return -10 * jnp.log10(_mean(error**2) + 1e-10).mean(1)
