"""The loss of one batch of simulated examples."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from udke_jax.degradation import grids
from udke_jax.model.interface import Model
from udke_jax.model.unroll import Observation, Trace, observe, surveyed, unroll
from udke_jax.training.harm import harm
from udke_jax.training.windows import cut_window

if TYPE_CHECKING:
    from jaxtyping import Array, Float
    from ml_collections import ConfigDict

    from udke_jax.simulation.camera import Example


HARM = 6  # The weight of a kernel's harm to the image, against that of its own error.


def stage_weights(stages: int, early: float = 1) -> Float[np.ndarray, " stages"]:
    """1 for the last stage, and `early` shared among the others. The paper's is 1."""
    return np.array([*[early / max(stages - 1, 1)] * (stages - 1), 1], np.float32)


def objective(
    model: Model, batch: Example, keys: Array, train: ConfigDict
) -> tuple[Float[Array, ""], dict[str, Array]]:
    """The loss, and figures to log. XLA drops whatever part of a run the phase's loss does not use."""
    scale, seen = model.config.scale, surveyed(model, observe(batch.y, batch.noise, batch.compression))
    trace = unroll(model, seen, remat=train.remat)
    size = trace.kernels.shape[-1]
    batch = batch._replace(kernel=grids.resized(batch.kernel, size), blur=grids.resized(batch.blur, size))
    figures: dict[str, Any] = {}
    if train.learn != "image":
        truth, estimates = batch.blur if model.signed_kernels else batch.kernel, []
        if model.learns_first_kernel:
            estimates.append(trace.first_kernel[None])
        if train.learn in ("all", "kernel"):
            estimates.append(trace.kernels)
            figures["dead_kernels"] = (trace.kernels == 0).all((2, 3)).mean(1, np.float32).max()
        losses = [_kernel_loss(found - truth, train.loss, scale) for found in estimates]
        if model.signed_kernels:
            harms = [jnp.log1p(harm(found, batch)).mean(1) for found in estimates]
            losses, figures["kernel_harm"] = [*losses, *(HARM * each for each in harms)], harms[-1][-1]
        figures["kernel_loss"] = sum(_over_stages(loss, train) for loss in losses)
        figures["kernel_psnr"] = _psnr(estimates[-1] - truth)[-1]
        figures["first_kernel_psnr"] = _psnr(trace.first_kernel[None] - truth)[0]
    if train.learn not in ("first_kernel", "kernel"):
        error = _image_error(model, batch, seen, keys, trace, train)
        figures["image_loss"] = _over_stages(_image_loss(error, train.loss), train)
        figures |= {f"psnr_stage_{t + 1}": value for t, value in enumerate(_psnr(error))}
    return figures.get("image_loss", 0) + train.gamma * figures.get("kernel_loss", 0), figures


def _image_error(
    model: Model, batch: Example, seen: Observation, keys: Array, trace: Trace, train: ConfigDict
) -> Float[Array, "stages batch height width 3"]:
    if train.learn == "all" and not train.window:
        return trace.images - batch.x
    estimates = {"image": None, "all": trace.kernels.swapaxes(0, 1)}.get(train.learn, trace.first_kernel)
    cut = partial(cut_window, window=train.window or train.patch, stages=train.stages, signed=model.signed_kernels)
    part = jax.vmap(cut)(keys, batch, lax.stop_gradient(estimates))
    seen = dataclasses.replace(seen, y=part.y, known=part.known.astype(jnp.float32))
    return unroll(model, seen, part.kernels.swapaxes(0, 1), train.remat).images - part.x


def _over_stages(losses: Float[Array, " stages"], train: ConfigDict) -> Float[Array, ""]:
    return (losses * stage_weights(len(losses), train.early_weight)).sum()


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
