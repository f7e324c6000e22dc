"""What a model provides: the lines of Algorithm 1 on a batch, and the steps that take it over a picture of any size."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, ArrayLike, Bool, Float

from udke_jax.degradation import checks
from udke_jax.degradation.xla import standard_promotion
from udke_jax.errors import USER_MODULES
from udke_jax.estimators import crops, overlays
from udke_jax.kernels import ops
from udke_jax.model import tiles
from udke_jax.model.config import BUILT_IN, ModelConfig
from udke_jax.model.programs import CachedJit, TileRestorer, finite
from udke_jax.model.unroll import Hypers, Image, Kernel, Observation, Running, Weight, observe, unroll
from udke_jax.model.variables import has_state
from udke_jax.resampling import shift

Picture = Float[np.ndarray, "h w c"]

OWN_VARIANTS: dict[str, Any] = {}  # From a name to what makes such a model from a config and random keys.


class Hints(NamedTuple):
    """The overlap that a model needs, in LR pixels."""

    border: int = 8  # Of mirrored picture around the edges. It hides the seam if Solve_X takes the image to wrap.
    halo: int = 16  # By which tiles overlap on each side.


class Measurement(NamedTuple):
    """A grey or RGB picture in [0, 1], with all that is measured once for the whole of it."""

    y: Picture  # Inpainted under the overlay.
    noise: float  # In 8-bit grey levels.
    compression: float  # The multiplier of JPEG's tables, or 0.
    survey: Float[np.ndarray, " n"] | None
    original: Picture
    overlay: Bool[np.ndarray, "h w 1"] | None = None  # Stamps and frames, which the blur did not reach.

    def mapped(self, function: Any) -> Measurement:
        """With the same change to each of its pictures."""
        overlay = None if self.overlay is None else function(self.overlay)
        return self._replace(y=function(self.y), original=function(self.original), overlay=overlay)

    def observation(self, parts: Float[np.ndarray, "count rows columns c"], known: float = 0) -> Observation:
        """Of these crops or tiles of the picture."""
        conditions: Any = [np.full(len(parts), value, np.float32) for value in (self.noise, self.compression, known)]
        survey: Any = None if self.survey is None else np.tile(self.survey, (len(parts), 1))
        return Observation(_rgb(parts), *conditions, survey=survey)  # type: ignore[misc]

    def on_canvases(self, parts: Sequence[Picture], sides: Sequence[int], blur: Estimate | None = None) -> Observation:
        """Each part in the corner of a canvas of this size. The rest of that mirrors it."""
        canvases = np.stack([tiles.padded(part, sides) for part in parts])
        extent: Any = np.array([part.shape[:2] for part in parts], np.int32)
        known, gamma = (0, 1) if blur is None else (blur.known, blur.gamma)
        gammas: Any = np.full(len(parts), gamma, np.float32)
        return dataclasses.replace(self.observation(canvases, known), extent=extent, gamma=gammas)


class Estimate(NamedTuple):
    """The blur of a whole picture, in the pixels of the model's result."""

    kernel: Float[np.ndarray, "n n"]  # As users get it.
    stages: Float[np.ndarray, "stages k k"]  # As each stage's Solve_X gets it.
    known: float = 0  # See `Observation`.
    offset: Any = (0.0, 0.0)  # How far the model's result must move for `kernel` to be its blur.
    gamma: float = 1  # Of the tone curve that came after the blur.
    untouched: bool = False  # There is no blur to remove, so the picture is to come back as it is.
    grid: Any = None  # Kernels `(rows, columns, k, k)`, where the blur varies. The others are then of one place.
    gain: float = 0  # In decibels, if the model has measured what removing this blur does.
    history: Any = None  # K0, and each stage's estimate.
    notes: tuple[str, ...] = ()
    facts: Mapping[str, Any] = MappingProxyType({})  # For `--json`.


class Model(nnx.Module):
    """A set of parts for Algorithm 1. Calling it runs every stage on a batch.

    `class Mine(Model, variant="mine")` makes a set of your own known under that name, for `model.variant` in a
    config and for the files that training writes. `HINTS.border` and `HINTS.halo` are the overlap that it needs on a
    picture of any size, in LR pixels.
    """

    config: ModelConfig
    HINTS: ClassVar[Hints] = Hints()
    kernel_first: ClassVar[bool] = True  # Each stage starts with the kernel step, as in the paper.
    centre_grid: ClassVar[bool] = False  # Its images lie on the grid of ordinary resizers, not on the corner grid.
    inline_stages: ClassVar[int] = 0  # Up to this many are compiled one by one, so that XLA can drop unused work.
    region_margin: ClassVar[int] = 32  # LR pixels around a region that it needs to restore it as in the whole picture.
    grain_as_noise: ClassVar[float | None] = None  # If it removes a camera's grain: the share to count as its noise.

    def __init_subclass__(cls, variant: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if variant in BUILT_IN:
            raise ValueError(f"the variant {variant!r} is built in; give {cls.__name__} another name")
        if variant is not None:
            OWN_VARIANTS[variant] = cls
            USER_MODULES.add(cls.__module__)

    def __init__(self, config: ModelConfig, rngs: nnx.Rngs) -> None:
        self.config = config

    @standard_promotion()
    def __call__(
        self, y: ArrayLike, noise: ArrayLike, scale: int | None = None, kernel: ArrayLike | None = None
    ) -> tuple[Float[Array, "stages batch height width c"], Float[Array, "stages batch k k"]]:
        """Every stage's image, on the paper's corner grid, and kernel. Both are differentiable in every array.

        Its networks multiply at JAX's default precision, which on a recent GPU or a TPU is less than float32's. That
        moves the result by under a grey level. `upscale` always asks for true float32.

        Args:
            y: RGB images `(batch, h, w, 3)`, or grey ones `(batch, h, w, 1)`, in [0, 1].
            noise: The noise's standard deviation in 8-bit grey levels: one, or one for each image.
            scale: The factor to enlarge by; the model's own when left out.
            kernel: The blur as `degrade` takes it, `(k, k)` or `(batch, k, k)`; estimated if left out.
        """
        if np.ndim(y) != 4 or np.shape(y)[-1] not in (1, 3):
            hint = checks.channels_first("y", np.shape(y)) or "see `upscale` for one image"
            raise ValueError(f"y has shape {np.shape(y)}, but a model takes (batch, h, w, 3) or 1 channel; {hint}")
        y = checks.as_image("y", y)
        if np.shape(noise) not in ((), (1,), y.shape[:1]):
            raise ValueError(f"noise has shape {np.shape(noise)}; give one level, or one for each of {len(y)} images")
        checks.as_non_negative("noise", noise)
        if kernel is not None:
            kernel = checks.as_kernel(kernel)
            if kernel.shape[:-2] not in ((), (1,), y.shape[:1]):
                raise ValueError(f"kernel has shape {kernel.shape}; give one, or one for each of {len(y)} images")
        call = _call if has_state(self) else _compiled_call
        return call(self.at_scale(scale), y, noise, kernel)

    @property
    def offset(self) -> float:
        """In its images, LR pixel i lies on HR pixel `scale * i + offset`."""
        return self.centre_grid * (self.config.scale - 1) / 2

    @property
    def stage_kernel_size(self) -> int:
        return self.config.kernel_size

    def at_scale(self, scale: int | None) -> Model:
        if scale is not None and scale != self.config.scale:
            raise ValueError(f"this model enlarges x{self.config.scale}, not x{scale}; use a model for that scale")
        return self

    # Algorithm 1, on a batch.

    def run(self, observation: Observation, kernel: Kernel | None) -> tuple[Array, Array]:
        given = None if kernel is None else jnp.stack([kernel] * self.config.stages)
        # Inside a loop, XLA takes 40 times as long over JAX's own derivatives of a convolution on a CPU.
        trace = unroll(self, observation, given, inline=True)
        return trace.images, self.reported(trace.kernels) if given is None else given

    def survey(self, y: Any) -> Any:
        """Optional statistics `(batch, n)` of crops, in NumPy or JAX. Each tile's observation has their mean."""
        return None

    def reported(self, kernels: Any) -> Any:
        """The stages' kernels, in NumPy or JAX, as users get them."""
        return kernels

    def hypers(self, observation: Observation) -> Hypers:
        """HypaNet: alpha_k, beta_k, alpha_x and beta_x, each of shape (stages, batch)."""
        raise NotImplementedError

    def first_image(self, observation: Observation) -> Running:
        raise NotImplementedError

    def first_kernel(self, observation: Observation) -> Kernel:
        raise NotImplementedError

    def solve_k(self, observation: Observation, x: Running, kernel: Kernel, alpha: Weight) -> Kernel:
        raise NotImplementedError

    def refine_k(self, observation: Observation, solved: Kernel, previous: Kernel, beta: Weight) -> Kernel:
        """Net_K."""
        raise NotImplementedError

    def solve_x(self, observation: Observation, x: Running, kernel: Kernel, alpha: Weight) -> Running:
        raise NotImplementedError

    def refine_x(
        self, observation: Observation, solved: Running, previous: Running, kernel: Kernel, beta: Weight
    ) -> Running:
        """Net_X."""
        raise NotImplementedError

    def visible(self, observation: Observation, x: Running) -> Image:
        """The part of the running image that y covers."""
        return x

    # A picture of any size, in NumPy. `photo.pipeline.run` calls these in this order.

    def measure_picture(self, y: Picture, noise: float, compression: float) -> Measurement:
        survey = self.survey(_rgb(crops.pooled(y)))
        if survey is not None:
            survey = np.asarray(survey, np.float32).mean(0)
        return Measurement(y, noise, compression, survey, original=y)

    def measure_beside_overlays(self, y: Picture, noise: float, compression: float) -> Measurement:
        mask = overlays.find(y, noise)
        if mask is None:
            return Model.measure_picture(self, y, noise, compression)
        measured = Model.measure_picture(self, overlays.filled(y, mask), noise, compression)
        return measured._replace(original=y, overlay=mask[..., None])

    def estimate_blur(self, measured: Measurement, size: int | None, centred: bool, periodic: bool) -> Estimate:
        # `size` is a width that was asked for, and a `periodic` picture was blurred with wrapping borders.
        if size is not None:
            raise ValueError(f"this model estimates kernels of {self.config.kernel_size} pixels; give no kernel size")
        whole = periodic and self.HINTS.border
        parts = measured.y[None] if whole else self.kernel_crops(measured.y)
        observation = dataclasses.replace(measured.observation(parts), pooled=len(parts) > 1)
        history = finite(np.asarray(_kernels(self, observation)))
        stages = history[1:] if self.kernel_first else history[:-1]
        estimate = Estimate(self.reported(history[-1]), stages, history=history)
        return self.centre_estimate(estimate) if centred else estimate

    def kernel_crops(self, y: Picture) -> Float[np.ndarray, "count rows columns c"]:
        # One tile, with a mirrored border if the picture is small.
        if min(y.shape[:2]) > tiles.TILE:
            return crops.most_detailed(y, 1, tiles.TILE)
        y = tiles.with_border(y, self.HINTS.border)
        rows, columns = tiles.fitting(y.shape, tiles.TILE, tiles.HALO).sides
        return tiles.padded(y[:rows, :columns], (rows, columns))[None]

    def centre_estimate(self, estimate: Estimate) -> Estimate:
        kernel = estimate.kernel
        if kernel.sum() <= 0:
            return estimate
        centred = ops.resized(ops.centre(ops.normalise(kernel)), len(kernel))
        return estimate._replace(kernel=centred, offset=-ops.centroid(kernel))

    def known_blur(self, measured: Measurement, kernel: ops.Kernel, centred: bool) -> Estimate:
        # Unless it is to be `centred`, the kernel's shift is undone along with its blur.
        middle = ops.centre(kernel)
        estimate = Estimate(middle, self.at_every_stage(middle), known=1)
        return estimate if centred else estimate._replace(kernel=kernel, offset=ops.centroid(kernel))

    def at_every_stage(self, kernel: ops.Kernel) -> Float[np.ndarray, "stages k k"]:
        return np.stack([ops.trimmed(kernel, self.stage_kernel_size)] * self.config.stages).astype(np.float32)

    def tile_canvas(self, shape: tuple[int, ...], blur: int | None, tile: int, periodic: bool) -> tiles.Canvas | None:
        # For a blur so many HR pixels wide. Before that is known, None says that the canvas cannot be foreseen.
        border, halo = self.HINTS
        if periodic and border:
            return tiles.Canvas(shape[:2], shape[:2])
        reach = (blur or 0) // 2 / self.config.scale
        return tiles.fitting(shape, tile, max(halo, tiles.rounded_up(reach)), border)

    def tile_restorer(self, sides: tuple[int, ...], integers: bool) -> TileRestorer:
        # With `integers`, the result need be no finer than 8 bits.
        return TileRestorer(self, sides)


def _call(model: Model, y: Array, noise: ArrayLike, kernel: Array | None) -> tuple[Array, Array]:
    observation = observe(jnp.broadcast_to(y, (*y.shape[:3], 3)), noise, known=kernel is not None)
    if kernel is not None:
        kernel = jnp.broadcast_to(kernel.astype(observation.y.dtype), (y.shape[0], *kernel.shape[-2:]))
    images, kernels = model.run(observation, kernel)
    if y.shape[-1] == 1:
        images = images.mean(-1, keepdims=True)
    return shift(images, (-model.offset, -model.offset)), kernels


_compiled_call = jax.jit(_call)


@CachedJit
def _kernels(model: Model, observation: Observation) -> Float[Array, "estimates k k"]:
    trace = unroll(model, observation)
    return jnp.concatenate([trace.first_kernel[:1], trace.kernels[:, 0]])


def _rgb(parts: Float[np.ndarray, "count rows columns c"]) -> Any:
    return np.broadcast_to(parts, (*parts.shape[:3], 3)).astype(np.float32)
