"""Algorithm 1 of the paper and the values that pass through it."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Int

    from udke_jax.model.interface import Model

    Image = Float[Array, "batch height width 3"]
    Kernel = Float[Array, "batch k k"]
    Weight = Float[Array, " batch"]
    Running = Any  # The image between steps, in the form that a set of parts chooses. `visible` makes it an Image.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Observation:
    y: Float[Array, "batch h w 3"]
    noise: Weight  # In 8-bit grey levels.
    compression: Weight  # The multiplier of JPEG's tables, or 0.
    known: Weight  # 1 where the kernel that the stages are given is the true one, and 0 for an estimate.
    pooled: bool = dataclasses.field(default=False, metadata={"static": True})  # The batch is crops of one picture.
    survey: Float[Array, "batch n"] | None = None  # `Model.survey` of the whole picture, of which y may be a part.
    extent: Int[Array, "batch 2"] | None = None  # The rows and columns of y that are picture and not padding.


class Hypers(NamedTuple):
    alpha_k: Weight
    beta_k: Weight
    alpha_x: Weight
    beta_x: Weight


class Trace(NamedTuple):
    images: Float[Array, "stages batch height width 3"]
    kernels: Float[Array, "stages batch k k"]
    first_kernel: Kernel


def kernel_step(parts: Any, seen: Observation, x: Running, k: Kernel, hypers: Hypers) -> Kernel:
    solved = parts.solve_k(seen, x, k, hypers.alpha_k)
    return parts.refine_k(seen, solved, k, hypers.beta_k)


def image_step(parts: Any, seen: Observation, x: Running, k: Any, hypers: Hypers) -> Running:
    solved = parts.solve_x(seen, x, k, hypers.alpha_x)
    return parts.refine_x(seen, solved, x, k, hypers.beta_x)


def unroll(
    parts: Model,
    seen: Observation,
    given: Float[Array, "stages batch k k"] | None = None,
    remat: bool = False,
    start: Kernel | None = None,
) -> Trace:
    """Run every stage. `given` replaces the kernel step by a known kernel for each stage, and `start` replaces K0."""
    seen = surveyed(parts, seen)

    def stage(state: tuple[Running, Kernel], inputs: tuple[Hypers, Kernel | None]) -> tuple[Any, Any]:
        (x, k), (hypers, known) = state, inputs
        if known is not None:
            x, k = image_step(parts, seen, x, known, hypers), known
        elif parts.kernel_first:  # The paper's order.
            k = kernel_step(parts, seen, x, k, hypers)
            x = image_step(parts, seen, x, k, hypers)
        else:  # The order of the authors' code.
            x = image_step(parts, seen, x, k, hypers)
            k = kernel_step(parts, seen, x, k, hypers)
        return (x, k), (parts.visible(seen, x), k)

    start = start if given is None else given[0]
    x0, k0 = parts.first_image(seen), parts.first_kernel(seen) if start is None else start
    # A scan compiles one stage, however many there are.
    inline = parts.config.stages <= parts.inline_stages
    body = jax.checkpoint(stage) if remat else stage
    _, (images, kernels) = lax.scan(body, (x0, k0), (Hypers(*parts.hypers(seen)), given), unroll=inline)
    return Trace(images, kernels, k0)


def surveyed(parts: Model, seen: Observation) -> Observation:
    if seen.survey is not None or (found := parts.survey(seen.y)) is None:
        return seen
    return dataclasses.replace(seen, survey=jnp.broadcast_to(found.mean(0), found.shape) if seen.pooled else found)


def observe(y: ArrayLike, noise: ArrayLike, compression: ArrayLike = 0.0, known: ArrayLike = 0.0) -> Observation:
    y = jnp.asarray(y, jnp.float32)
    noise, compression, known = (
        jnp.broadcast_to(jnp.asarray(v, jnp.float32), y.shape[:1]) for v in (noise, compression, known)
    )
    return Observation(y, noise, compression, known)
