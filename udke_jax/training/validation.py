"""Validation is `udke evaluate` on a test set that the trainer writes into its workdir."""

from __future__ import annotations

import random
from functools import partial
from statistics import fmean
from typing import TYPE_CHECKING

import numpy as np

from udke_jax.data.pool import resize_support
from udke_jax.data.sources import Photo
from udke_jax.evaluation import cases, pairs
from udke_jax.evaluation.protocols import PROTOCOLS
from udke_jax.evaluation.score import Output, Scorer
from udke_jax.io import storage
from udke_jax.io.figures import kernel_picture
from udke_jax.io.pixels import to_float

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence
    from pathlib import Path

    from ml_collections import ConfigDict

    from udke_jax.data.pipeline import Cached
    from udke_jax.data.pool import Kernel
    from udke_jax.model.interface import Model

SIDE = 336  # HR pixels from the middle of each photo.


def _middle(photo: Cached) -> cases.Picture:
    pixels = np.load(photo.path)
    top, left = (max(n - SIDE, 0) // 2 for n in pixels.shape[:2])
    return to_float(pixels[top : top + SIDE, left : left + SIDE])


def kept_validator(
    kept: storage.Location, copy: Path, held: Sequence[Cached], pool: Mapping[str, Kernel], config: ConfigDict
) -> Validator:
    """One that reads a copy on a disk of the set in `kept`, which is made if it is not there yet."""
    if exists := (kept / "manifest.json").exists():
        storage.copy_folder(kept, copy)
    validator = Validator(copy, held, pool, config)
    if not exists:
        storage.copy_folder(copy, kept, last=["manifest.json"])
    return validator


class Validator:
    def __init__(self, folder: Path, held: Sequence[Cached], pool: Mapping[str, Kernel], config: ConfigDict) -> None:
        camera, scale = config.camera, config.model.scale
        if not (folder / "manifest.json").exists():
            share = camera.pool_share if pool else 0
            sampled = cases.sampled_pool(config.model.kernel_size, scale, config.seed, max(len(held), 256))
            drawn = random.Random(config.seed).choices(list(pool), k=round(share * len(held)))
            kernels = dict(
                zip(list(sampled)[: len(held)], [*(pool[name] for name in drawn), *sampled.values()], strict=False)
            )
            recipe = cases.Recipe(PROTOCOLS["paper" if camera.wrap else "camera"], scale, kernels, config.seed)
            photos = [
                Photo(f"{i:03d}_{p.name.rpartition('/')[2]}", "", partial(_middle, p)) for i, p in enumerate(held)
            ]
            levels = sorted(set(camera.noise_levels))
            made = cases.degraded_set("validation", photos, recipe, levels)
            made.cases = [made.cases[i * len(levels) + i % len(levels)] for i in range(len(photos))]
            # The mean of all that training draws from: that of a few cases would know too much about each.
            made.mean_kernel = (1 - share) * np.mean(list(sampled.values()), 0) + sum(pool.values()) * share / max(
                len(pool), 1
            )
            if len(failures := pairs.write_set(folder, made, made.cases)) == len(photos):
                (folder / "manifest.json").unlink()
                raise ValueError(f"no held-back photo can be used for validation: {failures[0]}")
        self.test_set = pairs.read_set(folder, scale)
        self.scorer = Scorer(None, ("bicubic", "mean-kernel"), per_stage=True)

    def __call__(self, model: Model) -> tuple[dict[str, float], dict[str, np.ndarray]]:
        """Mean scores, which are empty if the model failed on any picture, and pictures of the first case."""
        pictures: dict[str, np.ndarray] = {}

        def show(case: cases.Case, truth: cases.Picture | None, low: cases.Picture, outputs: dict[str, Output]) -> None:
            image, kernel, _ = outputs["model"]
            if not pictures and truth is not None and kernel is not None and case.kernel is not None:
                pictures["input_result_truth"] = np.hstack([_repeat(low, self.test_set.scale), image, truth])
                both = np.hstack([kernel, resize_support(case.kernel, len(kernel))])
                pictures["kernel_result_truth"] = _repeat(kernel_picture(both), 12)

        self.scorer.model = model
        rows = [row for case in self.scorer.score_set(self.test_set, show) for row in case]
        if any("error" in row for row in rows):
            return {}, pictures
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


def verdict(scores: Mapping[str, float], finished: bool) -> str:
    """The end of a run's last line."""
    if not scores:
        return ". The model could not be validated" if finished else ""
    gain = scores["val_psnr"] - scores["val_psnr_bicubic"]
    if gain >= 0:
        return f". It validated {gain:.2f} dB above bicubic"
    advice = ", so it is of no use: train for longer, or at another learning rate" if finished else ""
    return f". It validated {-gain:.2f} dB below bicubic{advice}"


def _repeat(picture: np.ndarray, times: int) -> np.ndarray:
    return picture.repeat(times, 0).repeat(times, 1)
