"""Algorithm 1 of the paper and the values that pass through it."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from udke_jax.degradation.xla import standard_promotion
from udke_jax.model.variables import has_state

Image = Float[Array, "batch height width 3"]
Kernel = Float[Array, "batch k k"]
Weight = Float[Array, " batch"]
Running = Any  # The image between steps, in the form that a model chooses. `visible` makes it an Image.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Observation:
    """A batch of degraded pictures, with what is known about them."""

    y: Float[Array, "batch h w 3"]
    noise: Weight  # In 8-bit grey levels.
    compression: Weight  # The multiplier of JPEG's tables, or 0.
    known: Weight  # The trust in a given kernel: 1 for the true one, and less for an estimate.
    pooled: bool = dataclasses.field(default=False, metadata={"static": True})  # The batch is crops of one picture.
    survey: Float[Array, "batch n"] | None = None  # `Model.survey` of the whole picture, of which y may be a part.
    extent: Int[Array, "batch 2"] | None = None  # The rows and columns of y that are picture and not padding.
    gamma: Weight | None = None  # Of the tone curve after the blur. None is a blur of the grey levels themselves.

    @property
    def exponent(self) -> Any:
        """`gamma`, to broadcast against the pictures."""
        return 1.0 if self.gamma is None else self.gamma[:, None, None, None]


class Hypers(NamedTuple):
    alpha_k: Weight
    beta_k: Weight
    alpha_x: Weight
    beta_x: Weight


class Trace(NamedTuple):
    images: Float[Array, "stages batch height width 3"]
    kernels: Float[Array, "stages batch k k"]
    first_kernel: Kernel


def kernel_step(model: Any, observation: Observation, x: Running, k: Kernel, hypers: Hypers) -> Kernel:
    solved = model.solve_k(observation, x, k, hypers.alpha_k)
    return model.refine_k(observation, solved, k, hypers.beta_k)


def image_step(model: Any, observation: Observation, x: Running, k: Any, hypers: Hypers) -> Running:
    solved = model.solve_x(observation, x, k, hypers.alpha_x)
    return model.refine_x(observation, solved, x, k, hypers.beta_x)


@standard_promotion()
def unroll(
    model: Any,
    observation: Observation,
    given: Float[Array, "stages batch k k"] | None = None,
    remat: bool = False,
    inline: bool = False,
) -> Trace:
    """Run every stage of a `Model`.

    Args:
        model: It has a method for each line of the algorithm.
        observation: The batch.
        given: A kernel for each stage, in place of the kernel step.
        remat: Compute each stage again for its gradient, to save memory.
        inline: Compile the stages one by one, and not as a loop.
    """
    observation = surveyed(model, observation)

    def stage(model: Any, state: tuple[Running, Kernel], inputs: tuple[Hypers, Kernel | None]) -> tuple[Any, Any]:
        x, k = state
        hypers, known = inputs
        if known is not None:
            k = known
            x = image_step(model, observation, x, k, hypers)
        elif model.kernel_first:  # The paper's order.
            k = kernel_step(model, observation, x, k, hypers)
            x = image_step(model, observation, x, k, hypers)
        else:  # The order of the authors' code.
            x = image_step(model, observation, x, k, hypers)
            k = kernel_step(model, observation, x, k, hypers)
        return (x, k), (model.visible(observation, x), k)

    x0 = model.first_image(observation)
    k0 = model.first_kernel(observation) if given is None else given[0]
    inputs = Hypers(*model.hypers(observation)), given
    images, kernels = _scan(stage, model, (x0, k0), inputs, remat, inline)
    return Trace(images, kernels, k0)


def _scan(stage: Any, model: Any, state: Any, inputs: Any, remat: bool, inline: bool) -> Any:
    stages = model.config.stages
    if not has_state(model):
        body = partial(stage, model)
        inline |= stages <= model.inline_stages
        return lax.scan(jax.checkpoint(body) if remat else body, state, inputs, unroll=inline)[1]
    # Inside `lax.scan`, a prior could not update its batch statistics or random keys.
    body = nnx.remat(stage) if remat else stage
    outputs = []
    for index in range(stages):
        state, output = body(model, state, at_stage(inputs, index))
        outputs.append(output)
    return stacked(outputs)


def at_stage(tree: Any, index: int) -> Any:
    return jax.tree.map(lambda array: array[index], tree)


def stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *arrays: jnp.stack(arrays), *trees)


def surveyed(model: Any, observation: Observation) -> Observation:
    """With the model's `survey` of y, unless that of a larger picture is there already."""
    if observation.survey is not None:
        return observation
    survey = model.survey(observation.y)
    if survey is not None and observation.pooled:
        survey = jnp.broadcast_to(survey.mean(0), survey.shape)
    return dataclasses.replace(observation, survey=survey)


def observe(y: ArrayLike, noise: ArrayLike, compression: ArrayLike = 0.0, known: ArrayLike = 0.0) -> Observation:
    y = jnp.asarray(y)
    y = y.astype(jnp.promote_types(y.dtype, jnp.float32))
    noise, compression, known = (
        jnp.broadcast_to(jnp.asarray(value, y.dtype), y.shape[:1]) for value in (noise, compression, known)
    )
    return Observation(y, noise, compression, known)
