"""The loss of one batch of simulated examples."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from udke_jax.model.interface import Model
from udke_jax.model.unroll import Trace, observe, unroll
from udke_jax.training.windows import cut_window

if TYPE_CHECKING:
    from jaxtyping import Array, Float
    from ml_collections import ConfigDict

    from udke_jax.simulation.camera import Example


def stage_weights(stages: int, early: float = 1) -> Float[np.ndarray, " stages"]:
    """1 for the last stage, and `early` shared among the others. The paper's is 1."""
    return np.array([*[early / max(stages - 1, 1)] * (stages - 1), 1], np.float32)


def objective(
    model: Model, batch: Example, keys: Array, train: ConfigDict
) -> tuple[Float[Array, ""], dict[str, Array]]:
    """The loss, and figures to log. XLA drops whatever part of a run the phase's loss does not use."""
    scale = model.config.scale
    trace = unroll(model, observe(batch.y, batch.noise, batch.compression), remat=train.remat)
    figures: dict[str, Any] = {}
    if train.learn != "image":
        errors = []
        if model.learns_first_kernel:
            errors.append(trace.first_kernel[None] - batch.kernel)
        if train.learn != "first_kernel":
            errors.append(trace.kernels - batch.kernel)
            figures["dead_kernels"] = (trace.kernels == 0).all((2, 3)).mean(1, np.float32).max()
        figures["kernel_loss"] = sum(_over_stages(_kernel_loss(error, train.loss, scale), train) for error in errors)
        figures["kernel_psnr"] = _psnr(errors[-1])[-1]
        figures["first_kernel_psnr"] = _psnr(trace.first_kernel[None] - batch.kernel)[0]
    if train.learn in ("all", "image"):
        error = _image_error(model, batch, keys, trace, train)
        figures["image_loss"] = _over_stages(_image_loss(error, train.loss), train)
        figures |= {f"psnr_stage_{t + 1}": value for t, value in enumerate(_psnr(error))}
    return figures.get("image_loss", 0) + train.gamma * figures.get("kernel_loss", 0), figures


def _image_error(
    model: Model, batch: Example, keys: Array, trace: Trace, train: ConfigDict
) -> Float[Array, "stages batch height width 3"]:
    if train.learn == "all" and not train.window:
        return trace.images - batch.x
    estimates = None if train.learn == "image" else lax.stop_gradient(trace.kernels).swapaxes(0, 1)
    part = jax.vmap(partial(cut_window, window=train.window or train.patch, stages=train.stages))(
        keys, batch, estimates
    )
    seen = observe(part.y, batch.noise, batch.compression, part.known)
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
