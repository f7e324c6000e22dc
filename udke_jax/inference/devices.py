"""Running the image steps on a batch of tiles, on one device or spread over this host's accelerators."""

from __future__ import annotations

from functools import cache, partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from udke_jax.model.export_cache import CachedJit
from udke_jax.model.unroll import unroll

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from udke_jax.model.interface import Model
    from udke_jax.model.unroll import Observation

PIXELS = 2**20  # Of the results that an accelerator works on at once.


def finite(array: np.ndarray) -> np.ndarray:
    if not np.isfinite(array).all():
        raise FloatingPointError("the model produced NaN or infinity on this picture")
    return array


def accelerators() -> tuple[Any, ...]:
    """None on a CPU, where a batch is no faster than its tiles one by one."""
    return () if jax.default_backend() == "cpu" else tuple(jax.local_devices())


def batch_size(tiles: int, pixels: int) -> int:
    """For so many tiles, whose results have so many pixels each. Powers of 2 keep the programs few."""
    if not (count := len(accelerators())):
        return 1
    each = min(max(PIXELS // pixels, 1), 2 * -(-tiles // count) - 1)
    return count << (each.bit_length() - 1)


def restore(
    model: Model, seen: Observation, kernels: Float[np.ndarray, "stages k k"], every_stage: bool
) -> Float[np.ndarray, "batch stages height width 3"]:
    """The batch must be a multiple of the number of accelerators."""
    if len(devices := accelerators()) > 1:
        return np.asarray(_spread(devices, every_stage)(model, seen, kernels))
    return np.asarray((_every_image if every_stage else _last_image)(model, seen, kernels))


def prepare(model: Model, seen: Observation, kernels: Float[np.ndarray, "stages k k"]) -> None:
    if len(accelerators()) <= 1:
        _last_image.prepare(model, seen, kernels)


def _images(model: Model, seen: Observation, kernels: Array, every_stage: bool) -> Array:
    with jax.default_matmul_precision("highest"):
        images = unroll(model, seen, kernels[:, None].repeat(len(seen.y), 1)).images
    return images[0 if every_stage else -1 :].swapaxes(0, 1)


@CachedJit
def _every_image(model: Model, seen: Observation, kernels: Array) -> Float[Array, "batch stages height width 3"]:
    return _images(model, seen, kernels, True)


@CachedJit
def _last_image(model: Model, seen: Observation, kernels: Array) -> Float[Array, "batch 1 height width 3"]:
    return _images(model, seen, kernels, False)


@cache
def _spread(devices: tuple[Any, ...], every_stage: bool) -> Any:
    mesh, whole, split = Mesh(np.array(devices), ("tiles",)), PartitionSpec(), PartitionSpec("tiles")
    run = partial(_images, every_stage=every_stage)
    return jax.jit(jax.shard_map(run, mesh=mesh, in_specs=(whole, split, whole), out_specs=split, check_vma=False))
