"""Validation is `udke evaluate` on a test set that the trainer writes into its workdir."""

import random
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from udke_jax.data.holdout import SIDE, middle
from udke_jax.data.pipeline import Cached, Pairs
from udke_jax.data.sources import Photo
from udke_jax.evaluation import cases
from udke_jax.evaluation.datasets import stored
from udke_jax.evaluation.protocols import PAIRS, PROTOCOLS
from udke_jax.evaluation.score import Output, Scorer
from udke_jax.imagefiles.picture import to_float, to_rgb
from udke_jax.kernels.ops import resized
from udke_jax.kernels.sample import sample_wide_kernel
from udke_jax.model.interface import Model
from udke_jax.model.variables import for_inference
from udke_jax.reporting.figures import kernel_picture
from udke_jax.simulation.plain import draw_kernel
from udke_jax.training.api import simulate_each, simulator

Pool = Float[np.ndarray, "kernels k k"]


def write_set(folder: Path, held: Sequence[Cached], pool: Pool, config: ConfigDict, simulate: Any = None) -> None:
    """One case for each photo, with kernels and noise levels as training draws them, or by the user's simulator.

    Real pairs stay as they are.
    """

    def load(photo: Cached) -> np.ndarray:
        pixels = middle(photo.pixels())
        return to_float(pixels[..., :1] if (pixels == pixels[..., :1]).all() else pixels)

    photos = [Photo(f"{i:03d}_{p.name.rpartition('/')[2]}", "", partial(load, p)) for i, p in enumerate(held)]
    if held[0].paired:
        made = _of_pairs(photos, held, config.model.scale)
    elif simulate is not None:
        made = _simulated(photos, config, simulate)
    elif config.camera.simulation == "gaussian8":
        recipe = cases.Recipe(PROTOCOLS["gaussian8"], config.model.scale, seed=config.seed)
        made = cases.degraded_set("validation", photos, recipe, [max(config.camera.noise_levels)])
        made.cases = [made.cases[8 * i + i % 8] for i in range(len(photos))]
    else:
        made = _degraded(photos, pool, config)
    failures = stored.write_set(folder, made, made.cases)
    if len(failures) == len(photos):
        raise ValueError(f"no held-back photo can be used for validation: {failures[0]}")


def _of_pairs(photos: Sequence[Photo], held: Sequence[Cached], scale: int) -> cases.TestSet:
    def load(pair: Pairs) -> tuple[np.ndarray, np.ndarray]:
        top, left = (max(n - SIDE, 0) // 2 // scale for n in pair.truth.shape[:2])
        low = pair.low[top:, left:][: SIDE // scale, : SIDE // scale]
        return to_float(middle(pair.truth)[: scale * len(low), : scale * low.shape[1]]), to_float(low)

    pairs = [Pairs(*cached.mapped()) for cached in held]
    made = [
        cases.Case(p.name, None, "solved", pair.kernel, partial(load, pair))
        for p, pair in zip(photos, pairs, strict=True)
    ]
    return cases.TestSet("validation", PAIRS, scale, made, cases.mean_of(pair.kernel for pair in pairs))


def _degraded(photos: Sequence[Photo], pool: Pool, config: ConfigDict) -> cases.TestSet:
    camera = config.camera
    scale = config.model.scale
    size = config.model.kernel_size
    if camera.simulation == "wide_blur":
        protocol = "levin"
        blurs = {**camera.families, "resize": 1e-9}  # One sharp picture's 100 dB would decide which weights are best.
        draw = partial(sample_wide_kernel, size=min(size, cases.SHAKE_SIZE), families=blurs)
    else:
        protocol = "paper" if camera.wrap else "camera"
        draw = partial(draw_kernel, size=size, scale=scale, camera=camera)
    keys = jax.random.split(jax.random.key(config.seed), max(len(photos), 256))
    sampled = np.asarray(jax.jit(jax.vmap(draw))(keys), np.float64)
    share = camera.pool_share if len(pool) else 0
    drawn = random.Random(config.seed).choices(pool, k=round(share * len(photos)))
    kernels = {f"sampled {i}": kernel for i, kernel in enumerate([*drawn, *sampled][: len(photos)])}
    levels = sorted(set(camera.noise_levels))
    made = cases.degraded_set(
        "validation", photos, cases.Recipe(PROTOCOLS[protocol], scale, kernels, config.seed), levels
    )
    made.cases = [made.cases[i * len(levels) + i % len(levels)] for i in range(len(photos))]
    # The mean of all that training draws from: that of a few cases would know too much about each.
    made.mean_kernel = (1 - share) * resized(sampled.mean(0), size) + share * pool.sum(0) / max(len(pool), 1)
    return made


def _simulated(photos: Sequence[Photo], config: ConfigDict, simulate: Any) -> cases.TestSet:
    scale = config.model.scale
    degrade = jax.jit(partial(simulate_each, simulator(config, None, simulate), offset=0))
    made = []
    for photo, key in zip(photos, jax.random.split(jax.random.key(config.seed), (len(photos), 1)), strict=True):
        sharp = to_rgb(photo.load())
        height, width = (n // scale * scale for n in sharp.shape[:2])
        batch = degrade(key, sharp[None, :height, :width])
        x, y, kernel, noise = (np.asarray(values[0]) for values in (batch.x, batch.y, batch.blur, batch.noise))
        load: Any = partial(tuple, (x.clip(0, 1), y))
        made.append(cases.Case(photo.name, float(noise), "simulated", kernel, load))
    # A blind result at scale 1 is known only up to a shift.
    return cases.TestSet("validation", PROTOCOLS["levin" if scale == 1 else "camera"], scale, made, None)


def validate(model: Model, test_set: cases.TestSet) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Mean scores, or only "val_error" if any picture failed, and pictures of the first case."""
    pictures: dict[str, np.ndarray] = {}

    def show(case: cases.Case, truth: np.ndarray | None, low: np.ndarray, outputs: dict[str, Output]) -> None:
        image, kernel, _ = outputs["model"]
        if not pictures and truth is not None and kernel is not None and case.kernel is not None:
            pictures["input_result_truth"] = np.hstack([_repeat(low, test_set.scale), image, truth])
            both = np.hstack([kernel, resized(case.kernel, len(kernel))])
            pictures["kernel_result_truth"] = _repeat(kernel_picture(both), 12)

    scorer = Scorer({"model": for_inference(model)}, ("bicubic", "mean-kernel"), per_stage=True, timed=False)
    rows = [row for case in scorer.score_set(test_set, show) for row in case]
    failed = next((f"{row['image']}: {row['error']}" for row in rows if "error" in row), None)
    if failed:
        warnings.warn(f"validation failed, so these weights cannot become the best: {failed}", stacklevel=2)
        return {"val_error": failed}, pictures
    scores = {}
    for method in dict.fromkeys(row["method"] for row in rows):
        suffix = "" if method == "model" else "_" + method.replace(" ", "_").replace("-", "_")
        for ours, theirs in (("val_psnr", "psnr_rgb"), ("val_kernel_psnr", "kernel_psnr")):
            values = [row[theirs] for row in rows if row["method"] == method and theirs in row]
            if values:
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
