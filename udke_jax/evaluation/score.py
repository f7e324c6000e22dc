"""Scoring one case with every method, and a whole set case by case."""

from __future__ import annotations

import dataclasses
import time
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from udke_jax.degradation.resample import bicubic
from udke_jax.evaluation import metrics, pairs
from udke_jax.evaluation.names import stem
from udke_jax.inference.engine import Restorer, shift
from udke_jax.inference.noise import estimate_noise
from udke_jax.inference.threads import serial_blas

if TYPE_CHECKING:
    from collections.abc import Callable, Hashable, Iterator
    from pathlib import Path

    from udke_jax.data.pool import Kernel
    from udke_jax.evaluation.cases import Case, Picture, TestSet
    from udke_jax.model.interface import Model

Row = dict[str, Any]


class Output(NamedTuple):
    image: Picture
    kernel: Kernel | None = None
    extra: dict[str, float] | None = None


@dataclasses.dataclass
class Scorer:
    model: Model | None
    baselines: tuple[str, ...] = ("bicubic", "mean-kernel", "true-kernel")
    results: dict[str, dict[str, list[Path]]] = dataclasses.field(default_factory=dict)  # Other methods' files.
    per_stage: bool = False
    estimate_noise: bool = False
    strength: float = 1
    passes: int | None = None
    compiled: set[Hashable] = dataclasses.field(default_factory=set)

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
                yield [{**head, "error": str(error)}]
                continue
            if show:
                show(case, truth, low, outputs)
            yield rows

    def _outputs(self, test_set: TestSet, case: Case, low: Picture) -> Iterator[tuple[str, Output]]:
        scale = test_set.scale
        if "bicubic" in self.baselines:
            yield "bicubic", Output(bicubic(low, scale, test_set.protocol.offset(scale)).clip(0, 1))
        for label, files in self.results.items():
            image = pairs.read_one(files, stem(case.name), f"{label} result")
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
            restorer = Restorer(model, low, noise, periodic=test_set.protocol.border == "wrap", passes=self.passes)
            kernels = restorer.estimate()
            images = restorer.restore(restorer.schedule(kernels), (model.offset,) * 2, self.strength, self.per_stage)
            return restorer, kernels, images, time.perf_counter() - start

        restorer, kernels, images, seconds = blind()
        if (scale, restorer.shapes) not in self.compiled:  # Time it again, now without the compilation.
            self.compiled.add((scale, restorer.shapes))
            seconds = blind()[-1]
        extra = {"seconds": seconds, "noise_used": noise, "passes": restorer.passes}
        extra |= metrics.redegraded_psnr(shift(images[-1], (-model.offset,) * 2), kernels[-1], low, scale)
        images, reported = shift(images, (offset[0] - model.offset,) * 2), model.reported(kernels)
        known = {"mean-kernel": test_set.mean_kernel, "first-kernel": kernels[0], "true-kernel": case.kernel}
        for name, kernel in known.items():
            if name in self.baselines and kernel is not None:
                true = name == "true-kernel"
                (image,) = restorer.restore(restorer.constant(kernel), offset, self.strength, known=true)
                yield name, Output(image, {"mean-kernel": kernel, "first-kernel": reported[0]}.get(name))
        if self.per_stage:
            yield from ((f"stage {t + 1}", Output(image, reported[t + 1])) for t, image in enumerate(images))
        yield "model", Output(images[-1], reported[-1], extra)
