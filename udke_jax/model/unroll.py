"""Algorithm 1 of the paper, and the interface of the parts that it calls."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import lax

from udke_jax.degradation import checks

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float

    from udke_jax.model.config import ModelConfig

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


class Hypers(NamedTuple):
    alpha_k: Weight
    beta_k: Weight
    alpha_x: Weight
    beta_x: Weight


class Trace(NamedTuple):
    images: Float[Array, "stages batch height width 3"]
    kernels: Float[Array, "stages batch k k"]
    first_kernel: Kernel


def unroll(
    parts: Model, seen: Observation, given: Float[Array, "stages batch k k"] | None = None, remat: bool = False
) -> Trace:
    """Run every stage. `given` replaces the kernel half by a known kernel for each stage."""

    def kernel_half(x: Running, k: Kernel, h: Hypers) -> tuple[Running, Kernel]:
        solved = parts.solve_k(seen, x, k, h.alpha_k)
        return x, parts.refine_k(seen, solved, k, h.beta_k)

    def image_half(x: Running, k: Kernel, h: Hypers) -> tuple[Running, Kernel]:
        solved = parts.solve_x(seen, x, k, h.alpha_x)
        return parts.refine_x(seen, solved, x, k, h.beta_x), k

    halves = [kernel_half, image_half] if parts.kernel_first else [image_half, kernel_half]

    def stage(state: tuple[Running, Kernel], inputs: tuple[Hypers, Kernel | None]) -> tuple[Any, Any]:
        (x, k), (hypers, known) = state, inputs
        for half in halves if known is None else [image_half]:
            x, k = half(x, k if known is None else known, hypers)
        return (x, k), (parts.visible(seen, x), k)

    x0, k0 = parts.first_image(seen), parts.first_kernel(seen) if given is None else given[0]
    # A scan compiles one stage, however many there are.
    inline = parts.config.stages <= parts.inline_stages
    body = jax.checkpoint(stage) if remat else stage
    _, (images, kernels) = lax.scan(body, (x0, k0), (parts.hypers(seen), given), unroll=inline)
    return Trace(images, kernels, k0)


class Model(nnx.Module):
    """A set of parts for `unroll`. Calling it runs every stage on a batch."""

    config: ModelConfig
    kernel_first: ClassVar[bool] = True
    learns_first_kernel: ClassVar[bool] = False
    wraps: ClassVar[bool] = True  # Solve_X takes the image to be periodic, so a photo needs a mirrored border.
    pools_crops: ClassVar[bool] = False  # It can estimate one kernel from a batch of crops: see `Observation.pooled`.
    centres_kernel: ClassVar[bool] = False  # Its kernels stay centred, so the result needs no moving back.
    default_passes: ClassVar[int] = 1  # The most flips that `upscale` averages unasked, on a small picture.
    inline_stages: ClassVar[int] = 0  # Up to this many are compiled one by one, so that XLA can drop unused work.

    def __call__(
        self, y: ArrayLike, noise: ArrayLike, scale: int | None = None
    ) -> tuple[Float[Array, "stages batch height width 3"], Float[Array, "stages batch k k"]]:
        """Every stage's image, on the paper's corner grid, and kernel.

        Args:
            y: RGB images `(batch, h, w, 3)` in [0, 1].
            noise: The noise's standard deviation in 8-bit grey levels: one, or one for each image.
            scale: The factor to enlarge by; the model's own when left out.
        """
        y = checks.as_image("y", y)
        if y.ndim != 4 or y.shape[-1] != 3:
            raise ValueError(f"y has shape {y.shape}, but a model takes (batch, h, w, 3); see `upscale` for one image")
        if np.shape(noise) not in ((), (1,), y.shape[:1]):
            raise ValueError(f"noise has shape {np.shape(noise)}; give one level, or one for each of {len(y)} images")
        checks.as_non_negative("noise", noise)
        trace = _unroll(self.at_scale(scale), observe(y, noise))
        return trace.images, trace.kernels

    def at_scale(self, scale: int | None) -> Model:
        if scale is not None and scale != self.config.scale:
            raise ValueError(f"this model enlarges x{self.config.scale}, not x{scale}; use a model for that scale")
        return self

    def hypers(self, seen: Observation) -> Hypers:
        """HypaNet: the four weights of every stage, stage axis first."""
        raise NotImplementedError

    def first_image(self, seen: Observation) -> Running:
        raise NotImplementedError

    def first_kernel(self, seen: Observation) -> Kernel:
        raise NotImplementedError

    def solve_k(self, seen: Observation, x: Running, kernel: Kernel, alpha: Weight) -> Kernel:
        raise NotImplementedError

    def refine_k(self, seen: Observation, solved: Kernel, previous: Kernel, beta: Weight) -> Kernel:
        """Net_K."""
        raise NotImplementedError

    def solve_x(self, seen: Observation, x: Running, kernel: Kernel, alpha: Weight) -> Running:
        raise NotImplementedError

    def refine_x(self, seen: Observation, solved: Running, previous: Running, kernel: Kernel, beta: Weight) -> Running:
        """Net_X."""
        raise NotImplementedError

    def visible(self, seen: Observation, x: Running) -> Image:
        """The part of the running image that y covers."""
        return x


_unroll = jax.jit(unroll)


def observe(y: ArrayLike, noise: ArrayLike, compression: ArrayLike = 0.0, known: ArrayLike = 0.0) -> Observation:
    y = jnp.asarray(y, jnp.float32)
    noise, compression, known = (
        jnp.broadcast_to(jnp.asarray(v, jnp.float32), y.shape[:1]) for v in (noise, compression, known)
    )
    return Observation(y, noise, compression, known)
