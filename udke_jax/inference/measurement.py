"""What is estimated once for a whole picture: its compression, overlays and global features, and then its kernel."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from udke_jax.inference import crops, pyramid, tiles
from udke_jax.inference.devices import finite
from udke_jax.inference.estimators import overlays
from udke_jax.inference.estimators.jpeg import estimate_compression
from udke_jax.model.export_cache import CachedJit
from udke_jax.model.unroll import Observation, unroll

if TYPE_CHECKING:
    from collections.abc import Sequence

    from jaxtyping import Array, Bool, Float

    from udke_jax.model.interface import Model

    Picture = Float[np.ndarray, "h w c"]


class Measurement(NamedTuple):
    """A grey or RGB picture in [0, 1], with all that a model is told about it."""

    y: Picture  # Inpainted under the overlay.
    original: Picture
    overlay: Bool[np.ndarray, "h w 1"] | None
    noise: float  # In 8-bit grey levels.
    compression: float  # The multiplier of JPEG's tables, or 0.
    survey: Float[np.ndarray, " n"] | None

    def cropped(self, part: tuple[slice, slice]) -> Measurement:
        overlay = None if self.overlay is None else self.overlay[part]
        return self._replace(y=self.y[part], original=self.original[part], overlay=overlay)

    def observation(self, parts: Float[np.ndarray, "count rows columns c"], known: float = 0) -> Observation:
        """These crops or tiles of the picture."""
        conditions: list[Any] = [np.full(len(parts), v, np.float32) for v in (self.noise, self.compression, known)]
        survey: Any = None if self.survey is None else np.tile(self.survey, (len(parts), 1))
        return Observation(_rgb(parts), conditions[0], conditions[1], conditions[2], survey=survey)

    def on_canvases(self, parts: Sequence[Picture], sides: Sequence[int], known: float = 0) -> Observation:
        """Each part in the corner of a canvas of this size. The rest of that mirrors it."""
        extent: Any = np.array([part.shape[:2] for part in parts], np.int32)
        seen = self.observation(np.stack([tiles.padded(part, sides) for part in parts]), known)
        return dataclasses.replace(seen, extent=extent)


def measure(model: Model, y: Picture, noise: float, compression: float = 0) -> Measurement:
    """`compression` is what the file states. It counts if the pixels show none."""
    mask = overlays.find(y, noise) if model.hints.spares_overlays else None
    inpainted, overlay = (y, None) if mask is None else (overlays.filled(y, mask), mask[..., None])
    found = model.survey(_rgb(crops.pooled(inpainted)))
    survey = None if found is None else np.asarray(found, np.float32).mean(0)
    return Measurement(inpainted, y, overlay, noise, estimate_compression(y) or compression, survey)


def estimate_kernels(model: Model, measured: Measurement, periodic: bool = False) -> Float[np.ndarray, "stages+1 k k"]:
    """K0, then each stage's kernel. A `periodic` picture was blurred with wrapping borders."""
    hints, y = model.hints, measured.y
    if hints.deblurs:
        return np.stack([pyramid.estimate(model, measured).kernel] * (model.config.stages + 1))
    whole = periodic and hints.border and hints.kernel_crops != "pooled"
    parts = y[None] if whole else crops.BY_NAME[hints.kernel_crops](y, hints.border)
    seen = dataclasses.replace(measured.observation(parts), pooled=len(parts) > 1)
    return finite(np.asarray(_kernels(model, seen)))


@CachedJit
def _kernels(model: Model, seen: Observation) -> Float[Array, "stages+1 k k"]:
    trace = unroll(model, seen)
    return jnp.concatenate([trace.first_kernel[:1], trace.kernels[:, 0]])


def _rgb(parts: Float[np.ndarray, "count rows columns c"]) -> Any:
    return np.broadcast_to(parts, (*parts.shape[:3], 3)).astype(np.float32)
