"""Real LR and HR pairs as training examples. Each is registered, matched in exposure and given its kernel, once."""

import contextlib
import hashlib
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict
from scipy import ndimage

from udke_jax.data import holdout
from udke_jax.data.pipeline import Cached
from udke_jax.estimators.jpeg import estimate_compression
from udke_jax.estimators.noise import estimate_grain
from udke_jax.evaluation.cases import Case, Picture
from udke_jax.evaluation.datasets.checks import pair_shift
from udke_jax.evaluation.datasets.pair_kernel import solve_pair
from udke_jax.evaluation.datasets.select import Selection
from udke_jax.imagefiles.picture import from_float, to_rgb
from udke_jax.kernels.ops import Kernel, blurred
from udke_jax.model.weights import parts_of
from udke_jax.resampling import shift
from udke_jax.storage import paths
from udke_jax.training.config import model_config, split_list

_MOST_SHIFT = 1.5  # LR pixels from the centre grid. Every other grid lies within 1.
_LEAST_SHIFT = 0.05  # HR pixels, which are not worth an interpolation.


def cache_pairs(config: ConfigDict, folder: Path, smallest: int) -> list[Cached]:
    """Those of `data.pairs`. A pair that does not match, or whose truth is under `smallest` pixels, is left out."""
    model = model_config(config)
    folders = [str(Path(name).expanduser()) if name.startswith("~") else name for name in split_list(config.data.pairs)]
    selection = Selection(folders, scale=model.scale, value_range=config.data.range or None)
    settings = model.scale, model.kernel_size, parts_of(model).grain_as_noise or 0
    cached = {}
    with contextlib.ExitStack() as copies:
        for found in selection.test_sets(copies):
            if not found.ready_made or found.scale != model.scale:
                raise ValueError(
                    f"data.pairs: {found.name} holds no x{model.scale} pairs; sharp photos are data.folders"
                )
            for case in found.cases:
                name = f"{found.name}/{case.name}"
                try:
                    cached[_cache(case, folder, smallest, settings)] = name
                except (ValueError, OSError) as error:
                    warnings.warn(f"leaving out the pair {name}: {error}", stacklevel=2)
    if len(cached) < 2:
        raise ValueError(f"only {len(cached)} of data.pairs can be used, and training needs 2")
    return [Cached(name, path, paired=True) for path, name in cached.items()]


def _cache(case: Case, folder: Path, smallest: int, settings: tuple[int, int, float]) -> Path:
    truth, low = case.load()
    if truth is None:
        raise ValueError("it has no HR partner")
    if min(truth.shape[:2]) < smallest:
        raise ValueError(f"{truth.shape[1]}x{len(truth)} is smaller than the {smallest}-pixel crop")
    digest = hashlib.sha256(truth.tobytes() + low.tobytes() + repr((truth.shape, settings)).encode())
    path = folder / f"{digest.hexdigest()[:32]}.npy"
    if not path.exists():
        paths.write_bytes(path, paths.npy_bytes(prepared(truth, low, *settings)))
    return path


def prepared(truth: Picture, low: Picture, scale: int, size: int, grain_as_noise: float = 0) -> np.ndarray:
    """One record with the fields of `Pairs`. The truth is moved onto the centre grid, and exposed as `low` is."""
    offset = pair_shift(truth, low, scale, (scale - 1) / 2)
    if offset is None:
        raise ValueError("its two pictures do not match, or have too little detail to tell")
    if np.abs(offset).max() > _MOST_SHIFT * scale:
        raise ValueError(f"its pictures lie {np.abs(offset).max():.1f} HR pixels apart; register them")
    truth = shift(truth, tuple(np.where(np.abs(offset) < _LEAST_SHIFT, 0, -offset)))
    kernel, noise = solve_pair(truth, low, scale, size, None)
    truth = _exposed_alike(truth, low, kernel, scale)
    # The middle, which is validated on, then starts at a whole LR pixel.
    height, width = (n - max(n - holdout.SIDE, 0) % (2 * scale) for n in truth.shape[:2])
    fields: dict[str, Any] = {
        "truth": from_float(to_rgb(truth[:height, :width].clip(0, 1)), np.uint16),
        "low": from_float(to_rgb(low[: height // scale, : width // scale]), np.uint16),
        "kernel": np.asarray(kernel, np.float32),
        "noise": np.float32(math.hypot(noise, grain_as_noise * estimate_grain(low, noise, None))),
        "compression": np.float32(estimate_compression(low)),
    }
    return np.array([tuple(fields.values())], [(name, value.dtype, value.shape) for name, value in fields.items()])


def _exposed_alike(truth: Picture, low: Picture, kernel: Kernel, scale: int) -> Picture:
    """With the gain and the offset for each channel that fit the LR picture's shading best, away from clipping."""
    on_corner_grid = shift(truth, ((1 - scale) / 2,) * 2)
    degraded = blurred(on_corner_grid, kernel)[::scale, ::scale]
    counted = (np.minimum(degraded, low) > 0.01) & (np.maximum(degraded, low) < 0.99)
    ours, theirs = (ndimage.gaussian_filter(side, 1.5, axes=(0, 1)) for side in (degraded, low))
    planes = []
    for channel in range(truth.shape[-1]):
        chosen = counted[..., channel]
        levels = ours[..., channel][chosen]
        wanted = theirs[..., channel][chosen]
        # Fitting the difference leaves a flat or clipped channel as it is.
        gain, bias = np.linalg.lstsq(np.column_stack([levels, np.ones_like(levels)]), wanted - levels, 1e-3)[0]
        planes.append((1 + gain) * truth[..., channel] + bias)
    return np.dstack(planes)
