"""Validation is `udke evaluate` on a test set that the trainer writes into its workdir."""

from __future__ import annotations

import random
import warnings
from functools import partial
from statistics import fmean
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from udke_jax.data.sources import Photo
from udke_jax.evaluation import cases
from udke_jax.evaluation.datasets import stored
from udke_jax.evaluation.protocols import PROTOCOLS, TRIM
from udke_jax.evaluation.score import Output, Scorer
from udke_jax.imagefiles.picture import to_float
from udke_jax.kernels.ops import resized
from udke_jax.kernels.sample import cut_to
from udke_jax.model.weights import assemble
from udke_jax.reporting.figures import kernel_picture

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence
    from pathlib import Path

    from jaxtyping import Shaped, UInt8
    from ml_collections import ConfigDict

    from udke_jax.data.pipeline import Cached
    from udke_jax.kernels.ops import Kernel
    from udke_jax.model.config import ModelConfig
    from udke_jax.model.weights import Weights


SIDE = 336  # HR pixels from the middle of each photo.


def middle(pixels: Shaped[np.ndarray, "h w c"], side: int = SIDE) -> Shaped[np.ndarray, "rows columns c"]:
    top, left = (max(n - side, 0) // 2 for n in pixels.shape[:2])
    return pixels[top : top + side, left : left + side]


def write_set(folder: Path, held: Sequence[Cached], pool: Mapping[str, Kernel], config: ConfigDict) -> None:
    """One case for each photo, with kernels and noise levels as training draws them."""

    def load(photo: Cached) -> cases.Picture:
        pixels = middle(photo.pixels())
        return to_float(pixels[..., :1] if (pixels == pixels[..., :1]).all() else pixels)

    camera, scale = config.camera, config.model.scale
    share = camera.pool_share if pool else 0
    size, count, wide = config.model.kernel_size, max(len(held), 256), camera.simulation == "wide_blur"
    if wide:
        sampled = cases.wide_pool(min(size, cases.SHAKE_SIZE), config.seed, count, camera.families)
    else:
        sampled = cases.sampled_pool(camera.drawn_size or size, scale, config.seed, count)
        sampled = (
            {name: np.asarray(cut_to(jnp.asarray(k), size)) for name, k in sampled.items()}
            if camera.drawn_size
            else sampled
        )
    drawn = [pool[name] for name in random.Random(config.seed).choices(list(pool), k=round(share * len(held)))]
    kernels = dict(zip(list(sampled)[: len(held)], [*drawn, *sampled.values()], strict=False))
    recipe = cases.Recipe(
        PROTOCOLS["levin" if wide else "paper" if camera.wrap else "camera"], scale, kernels, config.seed
    )
    photos = [Photo(f"{i:03d}_{p.name.rpartition('/')[2]}", "", partial(load, p)) for i, p in enumerate(held)]
    levels = sorted(set(camera.noise_levels))
    made = cases.degraded_set("validation", photos, recipe, levels)
    made.cases = [made.cases[i * len(levels) + i % len(levels)] for i in range(len(photos))]
    # The mean of all that training draws from: that of a few cases would know too much about each.
    made.mean_kernel = (1 - share) * resized(np.mean(list(sampled.values()), 0), size)
    made.mean_kernel += share * sum(pool.values()) / max(len(pool), 1)
    if len(failures := stored.write_set(folder, made, made.cases)) == len(photos):
        raise ValueError(f"no held-back photo can be used for validation: {failures[0]}")


def originals(truths: Sequence[UInt8[np.ndarray, "h w 3"]], photos: Sequence[Cached]) -> list[list[Cached]]:
    """For each truth of a validation set, the photos that it was cut from."""

    def holds(scene: np.ndarray, truth: np.ndarray) -> bool:
        spare, step = np.subtract(scene.shape[:2], truth.shape[:2]), max(len(truth) // 32, 1)
        wanted = truth[::step, ::step].astype(float)
        for trim in range(max(spare.max() - 3 * TRIM, 0) // 2 // TRIM * TRIM, spare.min() // 2 + 1, TRIM):
            found = scene[trim : trim + len(truth) : step, trim : trim + truth.shape[1] : step]
            if np.abs(found - wanted).mean() <= min(3, 0.1 * wanted.std((0, 1)).mean()):  # It may be saved anew.
                return True
        return False

    found: list[list[Cached]] = [[] for _ in truths]
    for photo in photos:
        scene = middle(photo.pixels())
        for truth, photos_of_it in zip(truths, found, strict=True):
            photos_of_it += [photo] * holds(scene, truth)
    return found


def validate(
    model: ModelConfig, weights: Weights, test_set: cases.TestSet
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Mean scores, or only "val_error" if any picture failed, and pictures of the first case."""
    pictures: dict[str, np.ndarray] = {}

    def show(case: cases.Case, truth: cases.Picture | None, low: cases.Picture, outputs: dict[str, Output]) -> None:
        image, kernel, _ = outputs["model"]
        if not pictures and truth is not None and kernel is not None and case.kernel is not None:
            pictures["input_result_truth"] = np.hstack([_repeat(low, test_set.scale), image, truth])
            both = np.hstack([kernel, resized(case.kernel, len(kernel))])
            pictures["kernel_result_truth"] = _repeat(kernel_picture(both), 12)

    scorer = Scorer(assemble(model, weights), ("bicubic", "mean-kernel"), per_stage=True, timed=False)
    rows = [row for case in scorer.score_set(test_set, show) for row in case]
    if failed := next((f"{row['image']}: {row['error']}" for row in rows if "error" in row), None):
        warnings.warn(f"validation failed, so these weights cannot become the best: {failed}", stacklevel=2)
        return {"val_error": failed}, pictures
    scores = {}
    for method in dict.fromkeys(row["method"] for row in rows):
        suffix = "" if method == "model" else "_" + method.replace(" ", "_").replace("-", "_")
        for ours, theirs in (("val_psnr", "psnr_rgb"), ("val_kernel_psnr", "kernel_psnr")):
            if values := [row[theirs] for row in rows if row["method"] == method and theirs in row]:
                scores[ours + suffix] = fmean(values)
    return scores, pictures


def gains(scores: Mapping[str, float]) -> dict[str, str]:
    """The image's gain over bicubic, and the kernel's over always guessing the mean kernel."""
    baselines = {"image": ("val_psnr", "_bicubic"), "kernel": ("val_kernel_psnr", "_mean_kernel")}
    return {
        name: f"{scores[key] - scores[key + suffix]:+.2f} dB"
        for name, (key, suffix) in baselines.items()
        if key + suffix in scores
    }


def verdict(scores: Mapping[str, Any], finished: bool) -> str:
    """The end of a run's last line."""
    if "val_psnr" not in scores:
        return f". The model could not be validated: {scores['val_error']}" if scores else ""
    gain = scores["val_psnr"] - scores["val_psnr_bicubic"]
    if gain >= 0:
        return f". It validated {gain:.2f} dB above bicubic"
    advice = ", so it is of no use: train for longer, or at another learning rate" if finished else ""
    return f". It validated {-gain:.2f} dB below bicubic{advice}"


def _repeat(picture: np.ndarray, times: int) -> np.ndarray:
    return picture.repeat(times, 0).repeat(times, 1)
