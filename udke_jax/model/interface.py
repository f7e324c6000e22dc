"""What a set of parts must provide for Algorithm 1, and what it tells training and inference about itself."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import numpy as np
from flax import nnx

from udke_jax.degradation import checks
from udke_jax.errors import USER_MODULES
from udke_jax.legacy import flags
from udke_jax.model.config import BUILT_IN
from udke_jax.model.unroll import Observation, observe, unroll
from udke_jax.resampling.interpolation import shift

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float

    from udke_jax.model.config import ModelConfig
    from udke_jax.model.unroll import Hypers, Image, Kernel, Running, Weight


OWN_VARIANTS: dict[str, type[Model]] = {}


class Hints(NamedTuple):
    """How a set of parts is trained, and run on a whole photo. Algorithm 1 itself reads none of this."""

    loss: str = "paper"  # One of `training.api.LOSSES`.
    kernel_crops: str = "mirrored"  # One of `inference.crops.BY_NAME`: where a photo's kernel is estimated.
    centres_kernel: bool = False  # Its kernels stay centred, so the result needs no moving back.
    border: int = 8  # LR pixels of mirrored picture that hide the seam, if Solve_X takes the image to be periodic.
    halo: int = 16  # LR pixels by which tiles overlap on each side.
    passes: int = 1  # The most flips that are averaged unasked, on a small picture.
    sees_grain: bool = False  # It finds a camera's grain itself, so the grain is measured apart from the white noise.
    spares_overlays: bool = False  # Stamps and frames on a soft picture are restored apart from it.
    deblurs: bool = False  # Its kernel is found over a pyramid, and its tiles leave a margin as wide as that.
    trust: float = 0  # `seen.known` when it restores a picture under its own estimate.
    grain_as_noise: float = 0  # This share of the grain is told as noise anyway, or some passes for texture.


class Model(nnx.Module, flags.Flags):
    """A set of parts for Algorithm 1. Calling it runs every stage on a batch.

    `class Mine(Model, variant="mine")` makes a set of your own known under that name, for `model.variant` in a
    config and for the files that training writes. Every variable in it must be an `nnx.Param`.
    """

    config: ModelConfig
    HINTS: ClassVar[Hints] = Hints()
    kernel_first: ClassVar[bool] = True  # Each stage starts with the kernel step, as in the paper.
    centre_grid: ClassVar[bool] = False  # Its images lie on the grid of ordinary resizers, not on the corner grid.
    inline_stages: ClassVar[int] = 0  # Up to this many are compiled one by one, so that XLA can drop unused work.

    def __init_subclass__(cls, variant: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if variant in BUILT_IN:
            raise ValueError(f"the variant {variant!r} is built in; give {cls.__name__} another name")
        if variant is not None:
            OWN_VARIANTS[variant] = cls
            USER_MODULES.add(cls.__module__)

    def __init__(self, config: ModelConfig, rngs: nnx.Rngs) -> None:
        self.config = config

    def __call__(
        self, y: ArrayLike, noise: ArrayLike, scale: int | None = None
    ) -> tuple[Float[Array, "stages batch height width 3"], Float[Array, "stages batch k k"]]:
        """Every stage's image, on the paper's corner grid, and kernel.

        Args:
            y: RGB images `(batch, h, w, 3)` in [0, 1].
            noise: The noise's standard deviation in 8-bit grey levels: one, or one for each image.
            scale: The factor to enlarge by; the model's own when left out.
        """
        if np.ndim(y) != 4 or np.shape(y)[-1] != 3:
            hint = checks.channels_first("y", np.shape(y)) or "see `upscale` for one image"
            raise ValueError(f"y has shape {np.shape(y)}, but a model takes (batch, h, w, 3); {hint}")
        y = checks.as_image("y", y)
        if np.shape(noise) not in ((), (1,), y.shape[:1]):
            raise ValueError(f"noise has shape {np.shape(noise)}; give one level, or one for each of {len(y)} images")
        checks.as_non_negative("noise", noise)
        return _call(self.at_scale(scale), observe(y, noise))

    @property
    def hints(self) -> Hints:
        return flags.applied(self, self.HINTS)

    @property
    def offset(self) -> float:
        """In its images, LR pixel i lies on HR pixel `scale * i + offset`."""
        return self.centre_grid * (self.config.scale - 1) / 2

    def at_scale(self, scale: int | None) -> Model:
        if scale is not None and scale != self.config.scale:
            raise ValueError(f"this model enlarges x{self.config.scale}, not x{scale}; use a model for that scale")
        return self

    @property
    def stage_kernel_size(self) -> int:
        return self.config.kernel_size

    def survey(self, y: Any) -> Any:
        """Optionally `(batch, n)` measures of crops, in NumPy or JAX. Every tile gets their mean in `seen.survey`."""
        return None

    def reported(self, kernels: Any) -> Any:
        """The stages' kernels, in NumPy or JAX, as users get them."""
        return kernels

    def hypers(self, seen: Observation) -> Hypers:
        """HypaNet: alpha_k, beta_k, alpha_x and beta_x, each of shape (stages, batch)."""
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


@jax.jit
def _call(model: Model, seen: Observation) -> tuple[Array, Array]:
    trace = unroll(model, seen)
    return shift(trace.images, (-model.offset,) * 2), model.reported(trace.kernels)
