"""The figure for one case: crops side by side, the kernels, and progress by stage."""

from __future__ import annotations

from typing import TYPE_CHECKING

from udke_jax.evaluation.metrics import psnr
from udke_jax.io import figures

if TYPE_CHECKING:
    from udke_jax.evaluation.cases import Case, Picture
    from udke_jax.evaluation.score import Output

SIDE = 144  # HR pixels.


def case_figure(scale: int, case: Case, truth: Picture | None, low: Picture, outputs: dict[str, Output]) -> bytes:
    small = figures.detailed_crop(low, SIDE // scale)
    large = figures.scaled(small, scale)

    def crops(names: list[str]) -> list[figures.Panel]:
        return [
            (name + (f", {psnr(image.clip(0, 1), truth):.2f} dB" if truth is not None else ""), image[large])
            for name in names
            for image in [outputs[name].image]
        ]

    stages = [name for name in outputs if name.startswith("stage ")]
    methods = [("input", low[small]), *crops([name for name in outputs if name not in stages])]
    kernels = [(f"kernel: {name}", output.kernel) for name, output in outputs.items() if output.kernel is not None]
    if truth is not None:
        methods.append(("truth", truth[large]))
    if case.kernel is not None:
        kernels.append(("kernel: truth", case.kernel))
    return figures.panels([row for row in (methods, crops(stages), kernels) if row], case.name)
