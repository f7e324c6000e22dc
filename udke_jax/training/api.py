"""The pieces of the trainer's step, for a training loop of one's own."""

import dataclasses
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from ml_collections import ConfigDict

from udke_jax.degradation.xla import standard_promotion
from udke_jax.kernels import ops
from udke_jax.kernels.files import load_pool
from udke_jax.model.config import ModelConfig
from udke_jax.model.interface import Model
from udke_jax.model.weights import build, parts_of
from udke_jax.operators.blur import Blur
from udke_jax.resampling import shift
from udke_jax.simulation import gaussian8, photos, plain, wide_blur
from udke_jax.simulation.example import Example, margin, non_negative
from udke_jax.training.compact_loss import compact_loss
from udke_jax.training.config import family, model_config, refuse_unread, split_list, with_defaults
from udke_jax.training.deblur_loss import deblur_loss
from udke_jax.training.losses import paper_loss

Simulator = Callable[[Array, Array], Example]  # From a key and one picture, without a batch axis.
SIMULATIONS = {
    "plain": plain.simulate,
    "photos": photos.photo,
    "wide_blur": wide_blur.wide_blur,
    "gaussian8": gaussian8.simulate,
}


def create_model(config: ConfigDict | ModelConfig, seed: int = 0) -> Model:
    """A model with random weights, of the structure in `config.model`. The trainer starts from `seed=config.seed`."""
    return build(config if isinstance(config, ModelConfig) else model_config(with_defaults(config)), seed)


@standard_promotion()
def simulate(key: Array, sharp: ArrayLike, config: ConfigDict) -> Example:
    """Degrade sharp pictures by the camera in `config.camera`. It runs under `jit`, with the config closed over.

    Args:
        key: The trainer's, at step t from 1 on, is `jax.random.fold_in(jax.random.key(config.seed), t)`.
        sharp: `(batch, H, W, 3)`, as floats in [0, 1] or as uint8.
        config: As `load_config` gives it.

    Returns:
        An `Example`: the truths `x`, the LR pictures `y`, and each one's `operator`, `kernel` and `noise`.
        `x` lies on the grid of the config's model. It is cropped to a multiple of the scale and, unless
        `camera.wrap` is set, loses the margin that the blur reached from outside.
    """
    config = with_defaults(config)
    model = model_config(config)
    sharp = jnp.asarray(sharp)
    if sharp.ndim != 4 or sharp.shape[-1] != 3:
        raise ValueError(f"sharp has shape {sharp.shape}, but must be (batch, H, W, 3)")
    if sharp.dtype != np.uint8 and not jnp.issubdtype(sharp.dtype, jnp.floating):
        raise TypeError(f"sharp has dtype {sharp.dtype}, but must be uint8, or floats in [0, 1]")
    floats = sharp.dtype != np.uint8 and not isinstance(sharp, jax.core.Tracer)
    if floats and not -0.5 <= np.min(np.asarray(sharp)) <= np.max(np.asarray(sharp)) <= 1.5:
        raise ValueError("sharp holds NaN or floats far outside [0, 1]; if they are 0-255, divide by 255")
    least = (config.camera.drawn_size or model.kernel_size) + 2 * model.scale * (
        1 + margin(config.camera, model.kernel_size, model.scale)
    )
    if min(sharp.shape[1:3]) < least:
        raise ValueError(f"sharp has shape {sharp.shape}, but this camera needs pictures of at least {least}x{least}")
    height, width = (n // model.scale * model.scale for n in sharp.shape[1:3])
    sharp = sharp[:, :height, :width].astype(jnp.float32) / (255 if sharp.dtype == np.uint8 else 1)
    keys = jax.vmap(partial(jax.random.fold_in, key))(jnp.arange(len(sharp)))
    offset = parts_of(model).centre_grid * (model.scale - 1) / 2
    return simulate_each(simulator(config, jnp.asarray(kernel_pool(config))), keys, sharp, offset)


def loss(model: Model, batch: Example, config: ConfigDict) -> tuple[Float[Array, ""], dict[str, Array]]:
    """The trainer's loss for `config.train` on a batch from `simulate`, and the metrics that it logs."""
    config = with_defaults(config)
    refuse_unread(config, config.train)
    return recipe_loss(model, batch, config.train)


@standard_promotion()
def recipe_loss(model: Any, batch: Example, train: ConfigDict) -> tuple[Float[Array, ""], dict[str, Array]]:
    x = shift(batch.x, (model.offset - batch.offset,) * 2) if batch.native is None else batch.native
    batch = batch._replace(x=x, offset=model.offset)
    signed = (model.config.variant, model.config.parametrisation) != ("compact", "plain")
    losses: Any = {"paper": paper_loss, "compact": partial(compact_loss, signed=signed), "deblur": deblur_loss}
    with matmul_precision(train):
        metrics = losses[family(model.config)](model, batch, train)
    return metrics["loss"], metrics


def kernel_pool(config: ConfigDict, checked: bool = True) -> Float[np.ndarray, "kernels k k"]:
    """The kernels of `camera.pools`. Unless `checked`, any scale is taken and wide ones are cut."""
    files = [Path(name).expanduser() for name in split_list(config.camera.pools)]
    size = config.model.kernel_size
    limits = {"size": size, "scale": config.model.scale} if checked else {}
    kernels = load_pool(files, flip=config.camera.flip_pools, **limits).values()
    return np.array([k if checked else ops.fitted(k, size) for k in kernels], np.float32).reshape(-1, size, size)


def simulator(config: ConfigDict, pool: Any, own: Any = None) -> Simulator:
    """That of `config.camera` with a `pool` of `(kernels, k, k)`, or the user's `own`, which works on batches."""
    scale = config.model.scale
    if own is None:
        return partial(SIMULATIONS[config.camera.simulation], pool=pool, camera=config.camera, scale=scale)

    def simulate_one(key: Array, sharp: Array) -> Example:
        batch = own(key, sharp[None])
        if not (isinstance(batch, Example) and isinstance(batch.operator, Blur)):
            raise ValueError("simulate must return udke.Example(x, y, udke.Blur(kernel, scale), noise)")
        (x,), (y,) = batch.x, batch.y
        if batch.operator.scale != scale or x.shape != (scale * len(y), scale * y.shape[1], 3):
            raise ValueError(
                f"simulate gave x {x.shape}, y {y.shape} and a Blur of scale {batch.operator.scale}, but the model "
                f"enlarges RGB pictures x{scale}"
            )

        def single(value: Any, axes: int) -> Any:
            return (
                None
                if value is None
                else jnp.asarray(value, jnp.float32).reshape(np.shape(value)[-axes:] if axes else ())
            )

        weights = batch.operator.weights
        if weights is not None:
            weights = jnp.broadcast_to(weights, batch.y.shape)[0]
        operator = dataclasses.replace(batch.operator, kernel=single(batch.blur, 2), weights=weights)
        levels = single(batch.noise, 0), single(batch.compression, 0)
        return Example(x, y, operator, *levels, single(batch.kernel, 2), single(batch.gamma, 0), offset=batch.offset)

    return simulate_one


@standard_promotion()
def simulate_each(simulate_one: Simulator, keys: Array, sharp: Array, offset: float) -> Example:
    """With a key for each picture, so that none depends on the others or on the device that it falls to."""
    with jax.default_matmul_precision("highest"):  # The rounding of bfloat16 would be noise of up to a grey level.
        batch = jax.vmap(simulate_one)(keys, sharp)
        x = shift(batch.x, (offset - batch.offset,) * 2)
    kernel = non_negative(batch.blur) if batch.kernel is None else batch.kernel
    return batch._replace(x=x, offset=offset, kernel=kernel, key=jax.vmap(loss_key)(keys))


def loss_key(key: Array) -> Array:
    """Folding in a small number would give one of the keys that a simulator splits off."""
    return jax.random.fold_in(key, 2**31 - 1)


def matmul_precision(train: ConfigDict) -> Any:
    own = jax.default_matmul_precision.value
    return jax.default_matmul_precision(own if train.precision == "default" else train.precision)
