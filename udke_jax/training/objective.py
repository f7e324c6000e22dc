"""The loss of one batch of simulated examples."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from udke_jax.model.unroll import Model, observe, unroll
from udke_jax.training.rehearsal import rehearse

if TYPE_CHECKING:
    from jaxtyping import Array, Float
    from ml_collections import ConfigDict

    from udke_jax.data.simulate import Example


def stage_weights(stages: int) -> Float[np.ndarray, " stages"]:
    """The paper's: 1 for the last stage, and 1 shared among the others."""
    return np.array([*[1 / max(stages - 1, 1)] * (stages - 1), 1], np.float32)


def objective(
    model: Model, batch: Example, keys: Array, train: ConfigDict
) -> tuple[Float[Array, ""], dict[str, Array]]:
    """The loss, and figures to log. XLA drops whatever part of a run the phase's loss does not use."""
    scale, weights = model.config.scale, stage_weights(train.stages)
    trace = unroll(model, observe(batch.y, batch.noise, batch.compression), remat=train.remat)
    figures: dict[str, Any] = {}
    if train.learn != "image":
        first = model.learns_first_kernel and train.learn != "kernel"
        errors = [trace.first_kernel[None] - batch.kernel] * first + [trace.kernels - batch.kernel] * (
            train.learn != "first_kernel"
        )
        figures["kernel_loss"] = sum((stage_weights(len(e)) * _kernel_loss(e, train.loss, scale)).sum() for e in errors)
        figures["kernel_psnr"] = _psnr(errors[-1])[-1]
        figures["first_kernel_psnr"] = _psnr(trace.first_kernel[None] - batch.kernel)[0]
    if train.learn in ("all", "image"):
        images, truth = trace.images, batch.x
        if train.window or train.learn == "image":
            estimates = None if train.learn == "image" else lax.stop_gradient(trace.kernels).swapaxes(0, 1)
            truth, y, given, known = jax.vmap(partial(rehearse, window=train.window or train.patch, stages=train.stages))(
                keys, batch, estimates
            )
            images = unroll(model, observe(y, batch.noise, batch.compression, known), given.swapaxes(0, 1), train.remat).images
        figures["image_loss"] = (weights * _image_loss(images - truth, train.loss)).sum()
        figures |= {f"psnr_stage_{t + 1}": value for t, value in enumerate(_psnr(images - truth))}
    return figures.get("image_loss", 0) + train.gamma * figures.get("kernel_loss", 0), figures


def _mean(values: Float[Array, "stages batch *rest"]) -> Float[Array, "stages batch"]:
    return values.reshape(*values.shape[:2], -1).mean(-1)


def _psnr(error: Float[Array, "stages batch *rest"]) -> Float[Array, " stages"]:
    return -10 * jnp.log10(_mean(error**2) + 1e-10).mean(1)


def _image_loss(error: Float[Array, "stages batch height width 3"], kind: str) -> Float[Array, " stages"]:
    return (_mean(jnp.abs(error)) if kind == "l1" else jnp.sqrt(_mean(error**2) + 1e-6)).mean(1)


def _kernel_loss(error: Float[Array, "stages batch k k"], kind: str, scale: int) -> Float[Array, " stages"]:
    if kind == "l1":
        return _mean(jnp.abs(error)).mean(1)
    # The logarithm keeps the narrow kernels, whose errors are far larger, from drowning the rest.
    return jnp.log1p(_mean(error**2) * (error.shape[-1] * scale) ** 2 / 1.5e-3).mean(1)
