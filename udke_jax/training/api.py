"""The pieces of the trainer's step, for a training loop of one's own."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from udke_jax.model.config import ModelConfig
from udke_jax.model.weights import build, parts_of
from udke_jax.resampling.interpolation import shift
from udke_jax.simulation import photos, plain, wide_blur
from udke_jax.simulation.example import margin
from udke_jax.training.compact_loss import compact_loss
from udke_jax.training.config import kernel_pool, model_config, stacked, with_defaults
from udke_jax.training.deblur_loss import deblur_loss
from udke_jax.training.losses import paper_loss

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float
    from ml_collections import ConfigDict

    from udke_jax.model.interface import Model
    from udke_jax.simulation.example import Example

LOSSES = {
    "paper": paper_loss,
    "compact": compact_loss,
    "photo": partial(compact_loss, signed=True),
    "deblur": deblur_loss,
}
SIMULATIONS = {"plain": plain, "photos": photos, "wide_blur": wide_blur}


def create_model(config: ConfigDict | ModelConfig, seed: int = 0) -> Model:
    """A model with random weights, of the structure in `config.model`. The trainer starts from `seed=config.seed`."""
    return build(config if isinstance(config, ModelConfig) else model_config(with_defaults(config)), seed)


def simulate(key: Array, sharp: ArrayLike, config: ConfigDict) -> Example:
    """Degrade sharp pictures by the camera in `config.camera`. It runs under `jit`, with the config closed over.

    Args:
        key: The trainer's, at step t from 1 on, is `jax.random.fold_in(jax.random.key(config.seed), t)`.
        sharp: `(batch, H, W, 3)`, as floats in [0, 1] or as uint8.
        config: As `load_config` gives it.

    Returns:
        The batch, with the truths `x`, the LR pictures `y`, and each one's `kernel` and `noise` in 8-bit grey levels.
        `x` lies on the grid of the config's model. It is cropped to a multiple of the scale and, unless
        `camera.wrap` is set, loses the margin that the blur reached from outside.
    """
    config, sharp = with_defaults(config), jnp.asarray(sharp)
    model = model_config(config)
    if sharp.ndim != 4 or sharp.shape[-1] != 3:
        raise ValueError(f"sharp has shape {sharp.shape}, but must be (batch, H, W, 3)")
    if sharp.dtype != np.uint8 and not jnp.issubdtype(sharp.dtype, jnp.floating):
        raise TypeError(f"sharp has dtype {sharp.dtype}, but must be uint8, or floats in [0, 1]")
    floats = sharp.dtype != np.uint8 and not isinstance(sharp, jax.core.Tracer)
    if floats and not -0.5 <= np.min(np.asarray(sharp)) <= np.max(np.asarray(sharp)) <= 1.5:
        raise ValueError("sharp holds NaN or floats far outside [0, 1]; if they are 0-255, divide by 255")
    least = model.kernel_size + 2 * model.scale * (1 + margin(config.camera, model.kernel_size, model.scale))
    if min(sharp.shape[1:3]) < least:
        raise ValueError(f"sharp has shape {sharp.shape}, but this camera needs pictures of at least {least}x{least}")
    height, width = (n // model.scale * model.scale for n in sharp.shape[1:3])
    keys = jax.vmap(partial(jax.random.fold_in, key))(jnp.arange(len(sharp)))
    pool = jnp.asarray(stacked(kernel_pool(config), model.kernel_size))
    return simulate_each(keys, sharp[:, :height, :width], pool, config.camera, model)


def loss(model: Model, batch: Example, config: ConfigDict) -> tuple[Float[Array, ""], dict[str, Array]]:
    """The trainer's loss for `config.train` on a batch from `simulate`, and the metrics that it logs."""
    metrics = metrics_of(model, batch, with_defaults(config).train)
    return metrics["loss"], metrics


def simulate_each(
    keys: Array, sharp: Array, pool: Float[Array, "kernels k k"], camera: ConfigDict, model: ModelConfig
) -> Example:
    """With a key for each picture, so that none depends on the others or on the device that it falls to."""
    simulation = SIMULATIONS[camera.simulation]
    sharp = sharp.astype(jnp.float32) / (255 if sharp.dtype == np.uint8 else 1)
    offset = (parts_of(model).centre_grid - simulation.CENTRE_GRID) * (model.scale - 1) / 2
    with jax.default_matmul_precision("highest"):  # The rounding of bfloat16 would be noise of up to a grey level.
        batch = jax.vmap(lambda key, x: simulation.simulate(key, x, pool, camera, model.scale))(keys, sharp)
        return batch._replace(x=shift(batch.x, (offset, offset)), key=keys)


def metrics_of(model: Model, batch: Example, train: ConfigDict) -> dict[str, Array]:
    """The model's own loss is under "loss"."""
    with matmul_precision(train):
        return LOSSES[_loss_name(model)](model, batch, train)  # type: ignore[operator]


def matmul_precision(train: ConfigDict) -> Any:
    own = jax.default_matmul_precision.value
    return jax.default_matmul_precision(own if train.precision == "default" else train.precision)


def _loss_name(model: Model) -> str:
    if model.config.variant == "compact":
        return "compact" if model.config.parametrisation == "plain" else "photo"
    return "deblur" if model.config.variant == "deblur" else "paper"
