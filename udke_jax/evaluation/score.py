"""Scoring one case with every method, and a whole set case by case."""

from __future__ import annotations

import dataclasses
import time
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from udke_jax.errors import explain
from udke_jax.evaluation import metrics
from udke_jax.evaluation.datasets.names import stem
from udke_jax.evaluation.datasets.stored import read_one
from udke_jax.inference.engine import Restorer, at_every_stage, by_stage
from udke_jax.inference.estimators.noise import estimate_noise
from udke_jax.inference.measurement import estimate_kernels, measure
from udke_jax.model.export_cache import compilations
from udke_jax.resampling.interpolation import bicubic, shift
from udke_jax.resources import serial_blas

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from udke_jax.evaluation.cases import Case, Picture, TestSet
    from udke_jax.evaluation.datasets.names import Files
    from udke_jax.imagefiles.sets import Ranges
    from udke_jax.kernels.ops import Kernel
    from udke_jax.model.interface import Model


Row = dict[str, Any]


class Output(NamedTuple):
    image: Picture
    kernel: Kernel | None = None
    extra: dict[str, float] | None = None


class Results(NamedTuple):
    """Another method's files."""

    files: Files
    ranges: Ranges


@dataclasses.dataclass
class Scorer:
    model: Model | None
    baselines: tuple[str, ...] = ("bicubic", "mean-kernel", "true-kernel")
    results: dict[str, Results] = dataclasses.field(default_factory=dict)
    per_stage: bool = False
    estimate_noise: bool = False
    strength: float = 1
    passes: int | None = None
    timed: bool = True  # The seconds leave out compilation, so a run that compiled is repeated.

    def score_set(
        self,
        test_set: TestSet,
        show: Callable[[Case, Picture | None, Picture, dict[str, Output]], object] | None = None,
    ) -> Iterator[list[Row]]:
        """For each case, a row for each method. A case that fails has one row, with an "error".

        It fails for all methods together, so that every mean is over the same images.
        """
        protocol, scale = test_set.protocol, test_set.scale
        for case in test_set.cases:
            head = {
                "set": test_set.name,
                "scale": scale,
                "noise": case.noise,
                "image": case.name,
                "kernel": case.kernel_name,
            }
            try:
                truth, low = case.load()
                with serial_blas:
                    outputs, rows = dict(self._outputs(test_set, case, low)), []
                for method, (image, kernel, extra) in outputs.items():
                    row = {**head, "method": method, **(extra or {})}
                    if truth is not None:
                        with_ssim = not method.startswith("stage ")
                        row |= metrics.image_scores(image, truth, protocol, scale, with_ssim, test_set.crop)
                    if kernel is not None:
                        row |= metrics.kernel_scores(kernel, case.kernel, protocol)
                    rows.append(row)
            except (ValueError, OSError, FloatingPointError) as error:
                yield [{**head, "error": explain(error)}]
                continue
            if show:
                show(case, truth, low, outputs)
            yield rows

    def _outputs(self, test_set: TestSet, case: Case, low: Picture) -> Iterator[tuple[str, Output]]:
        scale = test_set.scale
        if "bicubic" in self.baselines:
            yield "bicubic", Output(bicubic(low, scale, test_set.protocol.offset(scale)).clip(0, 1))
        for label, (files, ranges) in self.results.items():
            image = read_one(files, stem(case.name), f"{label} result", ranges)
            if image.shape[:2] != (size := (len(low) * scale, low.shape[1] * scale)):
                raise ValueError(f"the {label} result is {image.shape[1]}x{len(image)}, not {size[1]}x{size[0]}")
            yield label, Output(image)
        if self.model is not None:
            yield from self._model_outputs(self.model.at_scale(scale), test_set, case, low)

    def _model_outputs(self, model: Model, test_set: TestSet, case: Case, low: Picture) -> Iterator[tuple[str, Output]]:
        scale, offset = test_set.scale, (test_set.protocol.offset(test_set.scale),) * 2
        noise = estimate_noise(low) if self.estimate_noise or case.noise is None else case.noise

        def blind() -> tuple[Restorer, np.ndarray, np.ndarray, float]:
            start = time.perf_counter()
            measured, periodic = measure(model, low, noise), test_set.protocol.border == "wrap"
            kernels = estimate_kernels(model, measured, periodic)
            restorer = Restorer(model, measured, periodic=periodic, passes=self.passes)
            images = restorer.restore(by_stage(model, kernels), (model.offset,) * 2, self.strength, self.per_stage)
            return restorer, kernels, images, time.perf_counter() - start

        with compilations() as compiled:
            restorer, kernels, images, seconds = blind()
        if self.timed and compiled:
            seconds = blind()[-1]
        extra = {"seconds": seconds, "noise_used": noise, "passes": restorer.passes}
        extra |= metrics.redegraded_psnr(shift(images[-1], (-model.offset,) * 2), kernels[-1], low, scale)
        images, reported = shift(images, (offset[0] - model.offset,) * 2), model.reported(kernels)
        known = {"mean-kernel": test_set.mean_kernel, "first-kernel": kernels[0], "true-kernel": case.kernel}
        for name, kernel in known.items():
            if name in self.baselines and kernel is not None:
                true = name == "true-kernel"
                (image,) = restorer.restore(at_every_stage(model, kernel), offset, self.strength, known=true)
                yield name, Output(image, {"mean-kernel": kernel, "first-kernel": reported[0]}.get(name))
        if self.per_stage:
            yield from ((f"stage {t + 1}", Output(image, reported[t + 1])) for t, image in enumerate(images))
        yield "model", Output(images[-1], reported[-1], extra)
