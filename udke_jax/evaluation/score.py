"""Scoring one case with every method, and a whole set case by case."""

import dataclasses
import math
import re
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from udke_jax.errors import explain
from udke_jax.evaluation import metrics
from udke_jax.evaluation.cases import Case, Picture, TestSet
from udke_jax.evaluation.datasets.names import Files, stem
from udke_jax.evaluation.datasets.stored import read_one
from udke_jax.imagefiles.sets import Ranges
from udke_jax.kernels.ops import Kernel
from udke_jax.model.interface import Estimate, Model
from udke_jax.model.programs import compilations
from udke_jax.photo import pipeline
from udke_jax.photo.options import Framing, Options
from udke_jax.photo.samples import of_array
from udke_jax.resampling import bicubic, shift
from udke_jax.resources import serial_blas

Row = dict[str, Any]
Metric = Callable[[Picture, Picture], Any]  # From a result and its truth to a number.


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
    models: Mapping[str, Model]  # By the names of their rows.
    baselines: tuple[str, ...] = ("bicubic", "mean-kernel", "true-kernel")
    results: dict[str, Results] = dataclasses.field(default_factory=dict)
    per_stage: bool = False
    estimate_noise: bool = False
    strength: float = 1
    passes: int | None = None
    timed: bool = True  # The seconds leave out compilation, so a run that compiled is repeated.
    metrics: Mapping[str, Metric] = dataclasses.field(default_factory=dict)

    def score_set(
        self,
        test_set: TestSet,
        show: Callable[[Case, Picture | None, Picture, dict[str, Output]], object] | None = None,
    ) -> Iterator[list[Row]]:
        """For each case, a row for each method. A case that fails has one row, with an "error".

        It fails for all methods together.
        """
        protocol = test_set.protocol
        scale = test_set.scale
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
                    outputs = dict(self._outputs(test_set, case, low))
                rows = []
                for method, (image, kernel, extra) in outputs.items():
                    row = {**head, "method": method, **(extra or {})}
                    if truth is not None:
                        row |= self._image_scores(
                            image, truth, test_set, whole=not re.search(r"(^|, )stage \d+$", method)
                        )
                    if kernel is not None:
                        row |= metrics.kernel_scores(kernel, case.kernel, protocol)
                    rows.append(row)
            except (ValueError, OSError, FloatingPointError, MemoryError) as error:
                yield [{**head, "error": explain(error)}]
                continue
            if show:
                show(case, truth, low, outputs)
            yield rows

    def _image_scores(self, image: Picture, truth: Picture, test_set: TestSet, whole: bool) -> dict[str, float]:
        """Unless `whole`, only the quick ones."""
        image, truth = metrics.comparable(image, truth, test_set.protocol, test_set.border)
        scores = metrics.scores_of(image, truth, test_set.protocol, with_ssim=whole)
        for name, metric in self.metrics.items() if whole else ():
            scores[name] = measured(metric, image, truth)
            if not math.isfinite(scores[name]):
                raise ValueError(f"the metric {name} gave {scores[name]}")
        return scores

    def _outputs(self, test_set: TestSet, case: Case, low: Picture) -> Iterator[tuple[str, Output]]:
        scale = test_set.scale
        if "bicubic" in self.baselines:
            yield "bicubic", Output(bicubic(low, scale, test_set.protocol.offset(scale)).clip(0, 1))
        for label, (files, ranges) in self.results.items():
            image = read_one(files.get(stem(case.name), []), stem(case.name), f"{label} result", ranges)
            size = (len(low) * scale, low.shape[1] * scale)
            if image.shape[:2] != size:
                raise ValueError(f"the {label} result is {image.shape[1]}x{len(image)}, not {size[1]}x{size[0]}")
            yield label, Output(image)
        for name, model in self.models.items():
            for kind, output in self._model_outputs(model.at_scale(scale), test_set, case, low):
                yield name if kind == "model" else f"{name}, {kind}" if len(self.models) > 1 else kind, output

    def _model_outputs(self, model: Model, test_set: TestSet, case: Case, low: Picture) -> Iterator[tuple[str, Output]]:
        scale = test_set.scale
        offset = test_set.protocol.offset(scale)
        noise = None if self.estimate_noise else case.noise
        options = Options(Framing(scale), noise, None, self.strength, model, passes=self.passes, precision="float32")
        # A kernel's shift is part of the truth here, so none is moved onto its centroid.
        periodic = test_set.protocol.border == "wrap"
        plan = options.plan(low.shape)._replace(centred=False, shift=offset, periodic=periodic)

        def blind() -> tuple[pipeline.Restored, float]:
            start = time.perf_counter()
            restored = pipeline.run(of_array(low), plan._replace(every_stage=self.per_stage))
            return restored, time.perf_counter() - start

        with compilations() as compiled:
            restored, seconds = blind()
        if self.timed and compiled:
            _, seconds = blind()
        kernels = restored.blur.history
        reported = model.reported(kernels)
        baselines = {"mean-kernel": test_set.mean_kernel, "first-kernel": kernels[0], "true-kernel": case.kernel}
        for name, kernel in baselines.items():
            if name in self.baselines and kernel is not None:
                known = 1 if name == "true-kernel" else restored.blur.known
                blur = Estimate(kernel, model.at_every_stage(kernel), known)
                image = pipeline.run(of_array(low), plan._replace(blur=blur)).image
                yield name, Output(image, {"mean-kernel": kernel, "first-kernel": reported[0]}.get(name))
        if self.per_stage:
            for stage, image in enumerate(restored.stages, 1):
                yield f"stage {stage}", Output(image, reported[stage])
        extra = {"seconds": seconds, "noise_used": restored.noise, "passes": self.passes or 1}
        extra |= metrics.redegraded_psnr(shift(restored.image, (-offset, -offset)), kernels[-1], low, scale)
        yield "model", Output(restored.image, reported[-1], extra)


def measured(metric: Metric, image: Picture, truth: Picture) -> float:
    """It gets copies, so it cannot change what the next one sees."""
    value = metric(np.array(image, np.float32), np.array(truth, np.float32))
    return float(value.item() if hasattr(value, "item") else value)
